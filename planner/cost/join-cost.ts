/** What a join costs when it is spread in some way over some number of tasks. */
import { type Amount, joined, overlapOf, volumeOf } from './flows.js';
import type { KeyModel } from './selectivity.js';
import { NANOS, TASK_NANOS } from './unit-costs.js';

/** What must be done, however it is spread. */
export interface JoinWork {
  /** For each side, the rows that arrive, and those that must be kept at once. Events that are looked up are not kept. */
  readonly rows: readonly number[];
  readonly held: readonly number[];
  readonly isStored: readonly boolean[];
  readonly tested: number;
  readonly rowsOut: number;
  readonly isOrdered: boolean;
}

/** What a scheme makes of that. */
export interface Load {
  /** For each side, how many tasks store a row and how many it probes, on average. */
  readonly stores: readonly number[];
  readonly probes: readonly number[];
  /** Rows that reach a task. */
  readonly delivered: number;
  /** Rows in plus `outputOf`, on the busiest task. */
  readonly busiest: number;
}

/** The means that a query has. */
export interface Budget {
  /** The numbers of tasks to choose from. */
  readonly choices: readonly number[];
  /** How many tasks can be at work at once. */
  readonly processors: number;
  /** By how many nanoseconds a task may exceed its share, while the other workers are busy reading the sources. */
  readonly pace: number;
}

/** What probing a chain of indexes costs, in probes of a single one. */
export const LINKS_PROBED = 3;
/** A single task is handed whole batches. */
const UNDIVIDED = 0.5;

export function fixedBudget(tasks: number): Budget {
  return { choices: [tasks], processors: tasks, pace: 0 };
}

/** As in Squall, a component gets just enough tasks to keep up with those that feed it. */
export function sizedBudget(workers: number, rowsRead: number, joins: number): Budget {
  const powers = Array.from({ length: Math.ceil(Math.log2(workers)) }, (_, power) => 2 ** power);
  return {
    choices: [...powers, workers],
    processors: workers,
    pace: (rowsRead * (NANOS.read + NANOS.send)) / workers / joins,
  };
}

/** The time that some work adds to the query: its share of the processors, and as long as its busiest task lags. */
export function timeOf(total: number, busiest: number, tasks: number, { processors, pace }: Budget): number {
  const shared = total / processors;
  return shared + Math.max(0, busiest - shared - pace) + (tasks * TASK_NANOS) / processors;
}

/** `candidates` is the share of the overlapping pairs that the condition must be tried on. */
export function workOf(
  left: Amount,
  right: Amount,
  selectivity: number,
  candidates: number,
  isOrdered: boolean,
): JoinWork {
  const a = volumeOf(left);
  const b = volumeOf(right);
  return {
    rows: [a.rows, b.rows],
    held: [a.held, b.held],
    isStored: [!left.isEvents, !right.isEvents || left.isEvents],
    tested: Math.min(left.rows * right.rows * overlapOf(left, right) * candidates, 1e30),
    rowsOut: volumeOf(joined(left, right, selectivity)).rows,
    isOrdered,
  };
}

/** What the pairs cost, in rows. A row that a task gives weighs as much as one it takes, since more work follows on it. */
export function outputOf({ rowsOut, tested }: JoinWork): number {
  return rowsOut + (Math.max(0, tested - rowsOut) * NANOS.test) / NANOS.store;
}

/** For a scheme in which each copy of a row both probes and is stored. */
export function replicated({ rows }: JoinWork, copies: readonly number[], busiest: number): Load {
  return { stores: copies, probes: copies, delivered: rows[0] * copies[0] + rows[1] * copies[1], busiest };
}

/** The lines and columns of the grid that leaves a cell least to do. It may leave some tasks idle. */
export function cheapestGrid(left: number, right: number, output: number, tasks: number): [number, number] {
  let [best, least] = [tasks, Infinity];
  for (let lines = tasks; lines >= 1; lines--) {
    const columns = Math.floor(tasks / lines);
    const work = left / lines + right / columns + output / (lines * columns);
    if (work < least) [best, least] = [lines, work];
  }
  return [best, Math.floor(tasks / best)];
}

export function gridLoad(work: JoinWork, [lines, columns]: readonly number[]): Load {
  const busiest = work.rows[0] / lines + work.rows[1] / columns + outputOf(work) / (lines * columns);
  return replicated(work, [columns, lines], busiest);
}

/** The busiest of `groups` over which keys are hashed: that of the heaviest key, or one that chance gives too many. */
export function hashedPeak(
  { frequent, rare }: KeyModel,
  rows: readonly number[],
  output: number,
  groups: number,
): number {
  const [rest, ...keys] = [rare, ...frequent].map(
    (key) => key.shares[0] * rows[0] + key.shares[1] * rows[1] + key.output * output,
  );
  const total = keys.reduce((sum, each) => sum + each, rest);
  const heaviest = Math.max(rest / rare.distinct, ...keys);
  const squares = keys.reduce((sum, each) => sum + each ** 2, rest ** 2 / rare.distinct);
  const unlucky = total / groups + Math.sqrt((2 * Math.log(groups) * squares * (groups - 1)) / groups ** 2);
  return Math.min(
    total,
    Math.max(heaviest + (total - heaviest) / groups, keys.length > 0 && heaviest > total / groups ? 0 : unlucky),
  );
}

/** Over all tasks. */
export function nanosOf(work: JoinWork, { stores, probes, delivered }: Load, tasks: number): number {
  const { rows, isStored, isOrdered } = work;
  let nanos =
    delivered * NANOS.send * (tasks === 1 ? UNDIVIDED : 1) + work.tested * NANOS.test + work.rowsOut * NANOS.emit;
  for (let side = 0; side < 2; side++) {
    if (isStored[side]) nanos += rows[side] * stores[side] * (isOrdered ? NANOS.storeOrdered : NANOS.store);
    if (isStored[1 - side]) nanos += rows[side] * probes[side] * (isOrdered ? NANOS.probeOrdered : NANOS.probe);
  }
  return nanos;
}

/** The busiest task's share of the work. */
export function peakShare(work: JoinWork, { busiest, delivered }: Load): number {
  return Math.min(1, busiest / Math.max(1, delivered + outputOf(work)));
}

export function joinTime(work: JoinWork, load: Load, tasks: number, budget: Budget): number {
  const total = nanosOf(work, load, tasks);
  return timeOf(total, total * peakShare(work, load), tasks, budget);
}

const ONCE = [1, 1];

/**
 * At the best number of tasks, without laying out any scheme. An equality is priced as spread evenly, since some scheme
 * will see to that, and any other join as a grid.
 */
export function plainTime(work: JoinWork, hasKeys: boolean, budget: Budget): { nanos: number; load?: Load } {
  const { rows } = work;
  const output = outputOf(work);
  let best: { nanos: number; load?: Load } = { nanos: Infinity };
  for (const tasks of budget.choices) {
    const load = hasKeys
      ? replicated(work, ONCE, (rows[0] + rows[1] + output) / tasks)
      : gridLoad(work, cheapestGrid(rows[0], rows[1], output, tasks));
    const nanos = joinTime(work, load, tasks, budget);
    if (nanos < best.nanos) best = { nanos, load };
  }
  return best;
}
