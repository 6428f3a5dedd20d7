import type { Columns } from '../columns.js';
import { meetInHistory } from '../meet-in-history.js';
import { type Plan, transform } from '../plan.js';
import { aggregatePanes } from './aggregate-panes.js';
import { chainHistories } from './chain-histories.js';
import { limitRankings } from './limit-rankings.js';
import { mergeProjections } from './merge-projections.js';
import { orderJoins } from './order-joins.js';
import { pruneColumns } from './prune-columns.js';
import { pushFilters } from './push-filters.js';

type Rewrite = (plan: Plan, columns: Columns) => Plan;

const boundStreamJoins = (plan: Plan): Plan =>
  transform(plan, (node) => (node.kind === 'join' && node.history ? meetInHistory(node) : node));

function numberScans(plan: Plan): Plan {
  let scans = 0;
  return transform(plan, (node) => (node.kind === 'scan' ? { ...node, ordinal: scans++ } : node));
}

const SETTLE_JOINS = [pushFilters, orderJoins, boundStreamJoins];
const SIMPLIFY: readonly Rewrite[] = [pushFilters, orderJoins, chainHistories, numberScans];
const REFINE: readonly Rewrite[] = [limitRankings, aggregatePanes, pruneColumns, mergeProjections];

/** Finds the time bounds of joins between bare streams. The binder needs them to know what such a join gives. */
export function settleJoins(plan: Plan): Plan {
  return SETTLE_JOINS.reduce((current, rewrite) => rewrite(current), plan);
}

/** `searchOrders` is the step that needs statistics. */
export function optimize(plan: Plan, columns: Columns, searchOrders: Rewrite): Plan {
  return [...SIMPLIFY, searchOrders, ...REFINE].reduce((current, rewrite) => rewrite(current, columns), plan);
}
