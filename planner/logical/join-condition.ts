/** A join's condition, sorted by what an index or a scheme can do with each part. */
import { type Band, bandsOf, narrowest, type SideIds } from './bands.js';
import { conjuncts, type Expr, mayFail, usesAny, usesOnly } from './expr.js';

export interface JoinCondition {
  /** For each side, what must equal the other's. */
  readonly keys: readonly (readonly Expr[])[];
  /** For each key, whether NULL matches NULL. */
  readonly nullsMatch: readonly boolean[];
  /** All that the keys leave to be tested. */
  readonly rest: readonly Expr[];
  readonly bands: readonly Band[];
  /** The part of `rest` that gives no band. */
  readonly opaque: readonly Expr[];
}

/** If it `keepsLeft` rows that have no match, none may be set aside for the sake of a band. */
export function splitCondition(conditions: readonly Expr[], sides: SideIds, keepsLeft = false): JoinCondition {
  const keys: Expr[][] = [[], []];
  const nullsMatch: boolean[] = [];
  const rest: Expr[] = [];
  for (const condition of conditions.flatMap(conjuncts)) {
    const isEquality = condition.kind === 'call' && (condition.fn === 'eq' || condition.fn === 'same');
    const pair = (isEquality ? [condition.args, condition.args.toReversed()] : []).find((args) =>
      args.every((arg, side) => usesOnly(arg, sides[side]) && usesAny(arg, sides[side])),
    );
    if (!pair || !isEquality) {
      rest.push(condition);
      continue;
    }
    for (const side of [0, 1]) keys[side].push(pair[side]);
    nullsMatch.push(condition.fn === 'same');
  }
  const bands = rest.map((each) => bandsOf(each, sides).filter(({ exprs }) => !keepsLeft || !mayFail(exprs[0])));
  return {
    keys,
    nullsMatch,
    rest,
    bands: narrowest(bands.flat()),
    opaque: rest.filter((_, index) => bands[index].length === 0),
  };
}
