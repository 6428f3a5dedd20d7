/** Gathers what the schemes need to know about one join. */

import { distributionOf, sortedNumbers } from '../cost/distribution.js';
import type { Estimator, ModelledJoin } from '../cost/estimator.js';
import { volumeOf } from '../cost/flows.js';
import { type JoinWork, workOf } from '../cost/join-cost.js';
import { sampledOf } from '../cost/selectivity.js';
import { bytesInJoin } from '../cost/state-bytes.js';
import { call, type Expr } from '../logical/expr.js';
import { columnsOf, type PlanOf } from '../logical/plan.js';
import { BIGINT, isText } from '../logical/types.js';
import { bucketsOf } from './join-index.js';
import type { Axis, JoinProblem } from './schemes/scheme.js';

type Join = PlanOf<'join'>;

const EQUAL = { scale: 1, low: 0, high: 0, magnitude: 0, isWhole: false };

/** Of giving every pair that matches. */
export function pairWork({ sides, selectivity, candidates, indexed, condition }: ModelledJoin): JoinWork {
  const isOrdered = indexed.length > 0 && !bucketsOf(indexed[0]);
  return workOf(sides[0], sides[1], selectivity, condition.rest.length > 0 ? candidates : 0, isOrdered);
}

/** Of an outer, semi or anti join. Unless its left rows are events, each row is handled again when it leaves. */
function countingWork(join: Join, model: ModelledJoin, estimator: Estimator): JoinWork {
  const [{ isEvents, rows }] = model.sides;
  const work = pairWork({
    ...model,
    sides: model.sides.map((side) => (isEvents ? side : { ...side, retracts: true })),
  });
  // One match settles an event.
  const enough = isEvents && join.type !== 'left' ? (rows * model.candidates) / model.selectivity : Infinity;
  return { ...work, tested: Math.min(work.tested, enough || 0), rowsOut: volumeOf(estimator.of(join)).rows };
}

export function problemOf(
  join: Join,
  model: ModelledJoin,
  estimator: Estimator,
  trusting: boolean,
): Omit<JoinProblem, 'tasks'> {
  const { keys, nullsMatch } = model.condition;
  const equalities = nullsMatch.slice(0, 1).map((matches) => ({
    exprs: [ordinalOf(keys[0][0]), ordinalOf(keys[1][0])] as const,
    ...EQUAL,
    nullsMatch: matches,
  }));
  const bands = [...model.bands, ...model.condition.bands].slice(0, 1).map((band) => ({ ...band, nullsMatch: false }));
  const around = { horizon: estimator.horizon, evaluateOver: estimator.evaluateOver, trusting };
  let axes: Axis[] | undefined;
  const withSamples = (band: Omit<Axis, 'sorted' | 'drifts'>): Axis => {
    const sampled = band.exprs.map((expr, side) => sampledOf(expr, model.sides[side].samples, around));
    return {
      ...band,
      sorted: sampled.map((each, side) =>
        sortedNumbers((each?.values ?? new Float64Array(0)) as Float64Array, side === 0 ? 1 : band.scale),
      ),
      drifts: sampled.some((each, side) => each && !isTable(model, side) && distributionOf(each).drifts),
    };
  };
  const watchesLeft = join.type !== 'inner';
  const work = watchesLeft ? countingWork(join, model, estimator) : pairWork(model);
  return {
    work,
    rowBytes: rowBytesOf(join, model, work),
    keys,
    keyModel: model.keys,
    watchesLeft,
    isMonotonic: equalities.length + bands.length > 0,
    subgroups: join.hints?.subgroups,
    axes: () => {
      axes ??= [...bands, ...equalities].map(withSamples);
      return axes;
    },
  };
}

/** All its rows come at once, so their order is of no account. */
function isTable({ sides }: ModelledJoin, side: number): boolean {
  return sides[side].cover === 1;
}

/** A number that is equal where the key is. */
function ordinalOf(key: Expr): Expr {
  return isText(key.type) ? call('text_hash', BIGINT, key) : key;
}

function rowBytesOf({ left, right }: Join, model: ModelledJoin, { isOrdered }: JoinWork): number[] {
  const { condition, keys, indexed, candidates, sides } = model;
  const buckets = isOrdered ? [] : indexed;
  const distinct = buckets.length > 0 ? 1 / candidates : keys.frequent.length + keys.rare.distinct;
  return [left, right].map((input, side) => {
    const keyTypes = [...condition.keys[side], ...buckets.map(({ exprs }) => exprs[side])].map(({ type }) => type);
    const types = columnsOf(input).map(({ type }) => type);
    return bytesInJoin(sides[side], types, [{ keyTypes, keys: distinct, isOrdered }]);
  });
}
