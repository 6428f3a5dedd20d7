/** Chooses how each task of a join finds a row's matches. */
import type { ModelledJoin } from '../cost/estimator.js';
import type { Band } from '../logical/bands.js';
import type { Expr } from '../logical/expr.js';
import { formatExpr } from '../logical/format-expr.js';
import { isBucketed } from './join-problem.js';
import type { JoinSide, Limit } from './plan.js';

export interface Indexing {
  /** For each side, its equality keys and then what its band or limits are about. */
  readonly keys: readonly (readonly Expr[])[];
  readonly nullsMatch: readonly boolean[];
  readonly sides: readonly Pick<JoinSide, 'band' | 'limits'>[];
  readonly text: string;
}

export function indexingOf({ condition, indexed }: ModelledJoin): Indexing {
  const withKeysOf = (bands: readonly Band[]): Pick<Indexing, 'keys' | 'nullsMatch'> => ({
    keys: condition.keys.map((own, side) => [...own, ...bands.map(({ exprs }) => exprs[side])]),
    nullsMatch: [...condition.nullsMatch, ...bands.map(() => false)],
  });
  if (indexed.length === 0) {
    const isLoop = condition.nullsMatch.length === 0 && condition.rest.length > 0;
    return { ...withKeysOf([]), sides: [{}, {}], text: isLoop ? ', trying every pair' : '' };
  }
  const names = [...new Set([0, 1].flatMap((side) => indexed.map(({ exprs }) => formatExpr(exprs[side]))))].join(', ');
  if (isBucketed(indexed)) {
    const [{ low, high }] = indexed;
    const sides = [{ band: { low, high } }, { band: { low: 0 - high, high: 0 - low } }];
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
