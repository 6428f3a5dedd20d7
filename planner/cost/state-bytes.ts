/** What the structures of `runtime/state` take for each thing that they hold, in bytes. */
import type { AggregateFn } from '../logical/aggregate-calls.js';
import { isText, type SqlType } from '../logical/types.js';
import { type Amount, distinctAmong, volumeOf } from './flows.js';

/** Arrays grow by a quarter, so state takes about this many times what its rows do. */
export const SPARE_ROOM = 1.125;

export const BYTES = {
  number: 8,
  text: 32,
  /** A place in the order in which rows leave. */
  queued: 12,
  /** A key's hash, and its share of a table that is from a quarter to half full. */
  hashed: 25,
  /** A row's links in a join's lists, or in its trees. */
  listed: 12,
  sorted: 40,
  /** A row's end and weight, its links, and a usual share of its key. */
  joined: 64,
} as const;

/** Of a row in a join, unless it has some other `overhead`. */
export function bytesOf(types: readonly SqlType[], overhead: number = BYTES.joined): number {
  return types.reduce((sum, type) => sum + (isText(type) ? BYTES.text : BYTES.number), overhead);
}

export interface Index {
  readonly keyTypes: readonly SqlType[];
  /** How many keys the rows are drawn from. */
  readonly keys: number;
  readonly isOrdered: boolean;
}

/** For each of the rows that an input of a join holds. */
export function bytesInJoin(input: Amount, types: readonly SqlType[], indexes: readonly Index[]): number {
  const { held } = volumeOf(input);
  const leaving = input.retracts ? BYTES.hashed + BYTES.number : input.stays ? 0 : BYTES.queued;
  return indexes.reduce(
    (sum, { keyTypes, keys, isOrdered }) =>
      sum +
      (isOrdered ? BYTES.sorted : BYTES.listed) +
      (distinctAmong(held, keys) / held || 0) * bytesOf(keyTypes, BYTES.hashed + 4),
    bytesOf(types, 2 * BYTES.number + leaving),
  );
}

/** What an aggregate function keeps for each group, where that is more than a number. */
const ACCUMULATORS: Partial<Record<AggregateFn, number>> = { sum: 16, var_pop: 72, var_samp: 72, user: 72 };
const DOUBLE_SUM = 40;

/** A group has its key, its size, and for each aggregate its accumulator and its last result. */
export function bytesOfGroup(
  keyTypes: readonly SqlType[],
  aggregates: readonly { readonly fn: AggregateFn; readonly type: SqlType }[],
): number {
  return aggregates.reduce(
    (sum, { fn, type }) =>
      sum + bytesOf([type], fn === 'sum' && type.kind === 'double' ? DOUBLE_SUM : (ACCUMULATORS[fn] ?? BYTES.number)),
    bytesOf(keyTypes, BYTES.hashed + 12),
  );
}
