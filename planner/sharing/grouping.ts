/** Decides which queries run together, and makes their plan. */

import { groupedBy } from '../grouped-by.js';
import type { PhysicalPlan } from '../physical/plan.js';
import { hasJoin } from '../physical/properties.js';
import type { Constants, Variant } from '../physical/sharing-plan.js';
import { withVariants } from './amend-plan.js';
import { mergePlans } from './merge-plans.js';
import { stateKeysOf } from './steps.js';

/** With this many queries on the same streams, even reading an embedded log once is worth it. */
const CROWD = 8;
/** So that a change to one graph stays quick. */
export const MOST_BRANCHES = 128;

/** What is known of a query that may share. */
export interface Profile {
  /** No two queries have the same. */
  readonly number: number;
  /** Equal for queries that give the same changes. */
  readonly key: string;
  readonly plan: PhysicalPlan;
  readonly family?: Family;
  /** Its family by the length of a window with a SLIDE. It is only looked for once some other query's differs. */
  panes?: Family;
}

export interface Family {
  readonly key: string;
  readonly plan: PhysicalPlan;
  readonly constants: Constants;
}

/** A query that has two families is in the larger. */
type Kinship = 'family' | 'panes';

/** Where in a graph's plan a query's rows come out. */
export interface Place {
  readonly output: number;
  readonly variant?: number;
  /** For an output that was added to a running plan, the number of the query that it was added for. */
  readonly graft?: number;
}

/** One output of a graph: equal queries, or a family. */
interface Branch<Query> {
  readonly queries: readonly Query[];
  readonly plan: PhysicalPlan;
  /** Which of its families each query is here as a member of. */
  readonly as?: Kinship;
}

export type Group<Query> = readonly Branch<Query>[];

/** Of queries that follow the same watermark. Each is in one group, perhaps alone. */
export function groupsOf<Query extends Profile>(queries: readonly Query[]): Group<Query>[] {
  const [kin, paneKin] = [variantCounts(queries, 'family'), variantCounts(queries, 'panes')];
  const isPaned = ({ family, panes }: Query): boolean => (paneKin.get(panes?.key) ?? 0) > (kin.get(family?.key) ?? 1);
  const others = queries.filter((each) => !isPaned(each));
  const branches = [
    ...groupedBy(queries.filter(isPaned), ({ panes }) => panes?.key).map((own) => branchOf(own, 'panes')),
    ...groupedBy(others, ({ family, key }) => family?.key ?? key).map((own) => branchOf(own, 'family')),
  ];
  const bundles = bundled(branches);
  // A join that is alone keeps adapting its plan, which is worth more than reading once.
  const onlyReads = (bundle: Group<Query>): boolean => bundle.every(({ plan }) => !hasJoin(plan));
  const isCostly =
    queries.length >= CROWD || queries[0].plan.sources.some(({ connector }) => connector.kind !== 'embedded');
  const groups = bundles.filter((bundle) => !isCostly || !onlyReads(bundle));
  const readers: Branch<Query>[][] = [];
  for (const bundle of isCostly ? bundles.filter(onlyReads) : []) {
    const last = readers.at(-1);
    if (last && last.length + bundle.length <= MOST_BRANCHES) last.push(...bundle);
    else readers.push([...bundle]);
  }
  return [...groups, ...readers];
}

/** By the family's key. */
function variantCounts(queries: readonly Profile[], as: Kinship): Map<string | undefined, number> {
  const members = queries.filter((each) => each[as]);
  const families = groupedBy(members, (each) => each[as]?.key);
  return new Map(families.map((own) => [own[0][as]?.key, new Set(own.map(({ key }) => key)).size]));
}

function branchOf<Query extends Profile>(queries: readonly Query[], as: Kinship): Branch<Query> {
  const [{ plan, key, [as]: family }] = queries;
  return family && queries.some((each) => each.key !== key) ? { queries, plan: family.plan, as } : { queries, plan };
}

/** Equal queries alone keep their own plan, which can then adapt. */
export function planOf<Query extends Profile>(group: Group<Query>): { plan: PhysicalPlan; places: Map<Query, Place> } {
  const places = new Map<Query, Place>();
  const plans = group.map(({ queries, plan, as }, output) => {
    const variants = groupedBy(queries, ({ key }) => key).flatMap((equal): Variant[] => {
      const [id, family] = [equal[0].number, as && equal[0][as]];
      for (const query of equal) places.set(query, family ? { output, variant: id } : { output });
      return family ? [{ ...family.constants, id }] : [];
    });
    return as ? withVariants(plan, 0, variants) : plan;
  });
  return { plan: group.length === 1 && !group[0].as ? plans[0] : mergePlans(plans), places };
}

/** Branches that hold some state in common, directly or through others, stay together. */
function bundled<Query>(branches: readonly Branch<Query>[]): Group<Query>[] {
  const leaders = [...branches.keys()];
  const leaderOf = (index: number): number => (leaders[index] === index ? index : leaderOf(leaders[index]));
  const holders = new Map<string, number>();
  for (const [index, { plan, as }] of branches.entries()) {
    for (const key of as ? [] : stateKeysOf(plan)) {
      if (!holders.has(key)) holders.set(key, index);
      leaders[leaderOf(index)] = leaderOf(holders.get(key) as number);
    }
  }
  return groupedBy(branches.keys(), leaderOf).flatMap((own) =>
    groupedBy(own.entries(), ([place]) => Math.floor(place / MOST_BRANCHES)).map((part) =>
      part.map(([, index]) => branches[index]),
    ),
  );
}
