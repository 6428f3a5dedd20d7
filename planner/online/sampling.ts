/**
 * Which inputs of a SELECT ONLINE are sampled, and how fast.
 *
 * Each row of a sampled file is dealt at random to one of a few *steps*, and takes effect at that time. The query's ordinary
 * joins then are a ripple join (Haas and Hellerstein, 1999): the rows of each step meet all that have come before.
 */

import type { Estimator } from '../cost/estimator.js';
import { dependsOnTime } from '../logical/bind/online.js';
import { isTimeless, type Source } from '../logical/catalog.js';
import { inputsOf, nodesOf, type Plan, type PlanOf } from '../logical/plan.js';
import type { Sampling } from '../physical/plan.js';
import { SqlError } from '../sql/sql-error.js';

/** The share of the largest input that has been read after each step. */
export const SHARES: readonly number[] = [0.01, 0.025, 0.06, 0.12, 0.2, 0.32, 0.5, 1];

/** Error bars take a sum for every set of sampled inputs. So only the largest are sampled, and the rest are read at once. */
const MOST_SAMPLED = 3;

export type Shares = Sampling['shares'];

/** Every input gets the same number of rows in a step, until it runs out. For a join by key, that narrows the bars soonest. */
export function sharesFor(rows: Plan, estimator: Estimator, at: number): Shares {
  const [scans, linear] = [nodesOf(rows).filter((node) => node.kind === 'scan'), linearScans(rows)];
  // Without ONLINE, a row would meet only as much of such a stream as had come before it.
  const partial = scans.find((scan) => !isTimeless(scan.source) && !linear.includes(scan));
  if (partial) throw dependsOnTime(partial.source, at);
  const sources = scans.map(({ source }) => source);
  const sampled = linear
    .map(({ source }) => source)
    .filter((source) => sources.indexOf(source) === sources.lastIndexOf(source))
    .sort((a, b) => estimator.rowsOf(b) - estimator.rowsOf(a))
    .slice(0, MOST_SAMPLED);
  if (sampled.length === 0)
    throw new SqlError(
      'unsupported',
      'ONLINE has no input here that it can sample.',
      at,
      'It samples a file that FROM reads once, directly or through joins and filters, and that has no PRIMARY KEY. To join a file with itself, declare it under a second name.',
    );
  const sharesOf = (source: Source): number[] => {
    const ahead = sampled.includes(source) ? estimator.rowsOf(sampled[0]) / estimator.rowsOf(source) : Infinity;
    return sharesAhead(ahead);
  };
  const stepped = sources.filter((source) => sampled.includes(source) || !isTimeless(source));
  return Object.fromEntries(stepped.map((source) => [source.name, sharesOf(source)]));
}

/** For an input that goes so many times as fast as the largest. */
export function sharesAhead(ahead: number): number[] {
  return SHARES.map((share) => (share === 1 ? 1 : Math.min(1, Math.max(1, Math.round(1e4 * share * ahead)) / 1e4)));
}

/** The inputs of a node of which a random part of the rows gives just the rows that come from those. */
export function linearInputs(plan: Plan): readonly Plan[] {
  if (plan.kind === 'join') return plan.type === 'inner' ? inputsOf(plan) : [plan.left];
  const passesEach =
    ['filter', 'project', 'unnest'].includes(plan.kind) || (plan.kind === 'retime' && plan.end === 'forever');
  return passesEach ? inputsOf(plan) : [];
}

export function linearScans(plan: Plan): PlanOf<'scan'>[] {
  return plan.kind === 'scan' ? [plan] : linearInputs(plan).flatMap(linearScans);
}
