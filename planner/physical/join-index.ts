/** Chooses how each task of a join finds a row's matches. */
import type { ModelledJoin } from '../cost/estimator.js';
import type { Band } from '../logical/bands.js';
import type { Expr } from '../logical/expr.js';
import { formatExpr } from '../logical/format-expr.js';
import type { Buckets, JoinSide, Limit } from './plan.js';

export interface Indexing {
  /** For each side, its equality keys and then what its band or limits are about. */
  readonly keys: readonly (readonly Expr[])[];
  readonly nullsMatch: readonly boolean[];
  readonly sides: readonly Pick<JoinSide, 'band' | 'limits'>[];
  readonly text: string;
}

/**
 * A band with two edges is indexed in buckets a little wider than itself, which takes constant time. Any other, and one
 * so narrow that rounding could cross it, needs an ordered index. These are the left side's buckets.
 */
export function bucketsOf({ low, high, scale, magnitude, isWhole }: Band): Buckets | undefined {
  const span = high - low;
  if (span === Infinity) return undefined;
  if (isWhole) return { scales: [1, 1], low, high, width: span + 1, furthest: 2 ** 51 };
  if (span < 1e-200 || magnitude > span * 2 ** 40) return undefined;
  return {
    scales: [1, scale],
    low: low - span / 8,
    high: high + span / 8,
    width: 1.375 * span,
    furthest: span * 2 ** 42,
  };
}

export function indexingOf({ condition, indexed }: ModelledJoin): Indexing {
  if (indexed.length === 0) {
    const isLoop = condition.nullsMatch.length === 0 && condition.rest.length > 0;
    return {
      keys: condition.keys,
      nullsMatch: condition.nullsMatch,
      sides: [{}, {}],
      text: isLoop ? ', trying every pair' : '',
    };
  }
  const byBands = bandIndexing(indexed);
  return {
    ...byBands,
    keys: condition.keys.map((own, side) => [...own, ...byBands.keys[side]]),
    nullsMatch: [...condition.nullsMatch, ...byBands.nullsMatch],
  };
}

export function bandIndexing(indexed: readonly Band[]): Indexing {
  const withKeysOf = (bands: readonly Band[]): Pick<Indexing, 'keys' | 'nullsMatch'> => ({
    keys: [0, 1].map((side) => bands.map(({ exprs }) => exprs[side])),
    nullsMatch: bands.map(() => false),
  });
  const names = [...new Set([0, 1].flatMap((side) => indexed.map(({ exprs }) => formatExpr(exprs[side]))))].join(', ');
  const left = bucketsOf(indexed[0]);
  if (left) {
    const right: Buckets = {
      ...left,
      scales: [left.scales[1], left.scales[0]],
      low: 0 - left.high,
      high: 0 - left.low,
    };
    const sides = [{ band: left }, { band: right }];
    return { ...withKeysOf(indexed), sides, text: `, indexed by band of ${names}` };
  }
  const edges = indexed.flatMap((band) => [
    ...(band.high < Infinity ? [{ band, sign: 1, offset: band.high } as const] : []),
    ...(band.low > -Infinity ? [{ band, sign: -1, offset: 0 - band.low } as const] : []),
  ]);
  // Each edge says that sign × (left − scale × right) ≤ offset.
  const limits: Limit[][] = [
    edges.map(({ band: { scale, magnitude }, sign, offset }) => ({ sign, scale: sign * scale, offset, magnitude })),
    edges.map(({ band: { scale, magnitude }, sign, offset }) => {
      const size = Math.abs(scale);
      return {
        sign: sign * scale > 0 ? -1 : 1,
        scale: -sign / size,
        offset: offset / size,
        magnitude: magnitude / size,
      };
    }),
  ];
  return {
    ...withKeysOf(edges.map(({ band }) => band)),
    sides: limits.map((own) => ({ limits: own })),
    text: `, indexed in order of ${names}`,
  };
}
