import type { Columns } from '../columns.js';
import { meetInHistory } from '../meet-in-history.js';
import { type Plan, transform } from '../plan.js';
import { aggregatePanes } from './aggregate-panes.js';
import { limitRankings } from './limit-rankings.js';
import { mergeProjections } from './merge-projections.js';
import { orderJoins } from './order-joins.js';
import { pruneColumns } from './prune-columns.js';
import { pushFilters } from './push-filters.js';

type Rewrite = (plan: Plan, columns: Columns) => Plan;

const boundStreamJoins = (plan: Plan): Plan =>
  transform(plan, (node) => (node.kind === 'join' && node.history ? meetInHistory(node) : node));

const SETTLE_JOINS = [pushFilters, orderJoins, boundStreamJoins];
const OPTIMIZE: readonly Rewrite[] = [
  pushFilters,
  orderJoins,
  limitRankings,
  aggregatePanes,
  pruneColumns,
  mergeProjections,
];

/** Finds the time bounds of joins between bare streams. The binder needs them to know what such a join gives. */
export function settleJoins(plan: Plan): Plan {
  return SETTLE_JOINS.reduce((current, rewrite) => rewrite(current), plan);
}

export function optimize(plan: Plan, columns: Columns): Plan {
  return OPTIMIZE.reduce((current, rewrite) => rewrite(current, columns), plan);
}
