/** Each side has tasks of its own. A row is stored on one of them, and probes all of the other side's (Lin and others, 2015). */
import { LINKS_PROBED, type Load, outputOf } from '../../cost/join-cost.js';
import { count } from '../../count.js';
import { dealtAmong, type JoinProblem, type Scheme, singly } from './scheme.js';

export const biclique: Scheme = {
  layout: (join) => {
    const units = unitsOf(join);
    return {
      routes: units.toReversed().map((tasks) => dealtAmong([tasks])),
      storeRoutes: units.map((tasks) => dealtAmong(singly(tasks))),
      isChained: true,
      load: storeLoad(join, units, 1, (rows, output) => rows[0] + rows[1] + output),
      text:
        join.tasks === 1
          ? 'one task has both stores'
          : `${units[0].length} + ${units[1].length} tasks store each row once`,
    };
  },
};

/** Tasks go to the sides by what they hold. A lone task serves both. */
export function unitsOf({ work: { held, isStored }, tasks }: JoinProblem): number[][] {
  if (!isStored[0]) return [[], count(tasks)];
  if (tasks === 1) return [[0], [0]];
  const lefts = Math.max(1, Math.min(tasks - 1, Math.round((tasks * (held[0] + 1)) / (held[0] + held[1] + 2))));
  return [count(lefts), count(tasks - lefts, lefts)];
}

/** `peak` gives the work of the busiest of a side's `groups`, from that of all of them. */
export function storeLoad(
  { work }: JoinProblem,
  units: readonly (readonly number[])[],
  groups: number,
  peak: (rows: readonly number[], output: number) => number,
): Load {
  const members = units.map(({ length }) => length / groups);
  const busiest = [0, 1].map((side) => {
    if (members[side] === 0) return 0;
    const rows = work.rows.map((each, own) => (own === side ? each / members[side] : each));
    return peak(rows, outputOf(work) / (members[1 - side] > 0 ? 2 : 1) / members[side]);
  });
  return {
    stores: [1, 1],
    probes: members.toReversed().map((tasks) => tasks * (work.isStored[0] ? LINKS_PROBED : 1)),
    delivered: [0, 1].reduce(
      (sum, side) => sum + work.rows[side] * (Number(work.isStored[side]) + members[1 - side]),
      0,
    ),
    busiest: Math.max(...busiest),
  };
}
