/** What the tasks of a one-hop join must do and keep, however its rows are copied to them. */

import { distinctAmong, volumeOf } from '../../cost/flows.js';
import type { MultiJoinModel } from '../../cost/multi-join-model.js';
import { cheapestPaths, type Hop, type Path } from '../../cost/probe-orders.js';
import { bytesInJoin, bytesOf, type Index } from '../../cost/state-bytes.js';
import { NANOS } from '../../cost/unit-costs.js';
import type { Column, Expr } from '../../logical/expr.js';
import { membersOf } from '../../logical/input-sets.js';
import type { Measure } from '../../logical/plan.js';
import { BIGINT } from '../../logical/types.js';
import { sum } from '../../sum.js';
import { planViews } from './view-plan.js';

/** So much of something for the combinations of a set of inputs, on each task where they meet. */
export interface Charge {
  readonly set: number;
  readonly nanos?: number;
  readonly rows?: number;
  readonly bytes?: number;
}

export interface LocalWork {
  /** For taking in the inputs' rows. */
  readonly intake: readonly Charge[];
  readonly matching: readonly Charge[];
  /** For a join that lists its matches. */
  readonly paths?: readonly Path[];
}

/** An index is this much of what storing a row costs. */
const INDEXING = 0.6;

export function widthOf(exprs: readonly Expr[]): number {
  return bytesOf(exprs.map(({ type }) => type));
}

export function listingWork(model: MultiJoinModel, outputs: readonly Column[], ordered: boolean): LocalWork {
  const chargesOf = ({ set, input, step, probes, candidates }: Hop): Charge[] => [
    { set, nanos: probes * NANOS.step * (step.range ? 2 : 1) },
    { set: set | (1 << input), nanos: candidates * NANOS.test * Math.max(step.tests, 0.25) },
  ];
  const paths = cheapestPaths(model, ordered, (hop) => sum(chargesOf(hop), ({ nanos = 0 }) => nanos));
  const intake = model.sides.map((side, input): Charge => {
    const { rows, held } = volumeOf(side);
    const hops = paths.flat().filter((hop) => hop.input === input && hop.probes > 1e-3 * rows);
    const indexes = new Map(
      hops.map(({ step: { equalities, range }, probes, candidates }): [string, Index] => [
        `${equalities.map((each) => model.ties.equalities.indexOf(each))} ${range?.inputs}`,
        { keyTypes: equalities.map(() => BIGINT), keys: range ? 1 : (held * probes) / candidates, isOrdered: !!range },
      ]),
    );
    const storing =
      input === model.driver ? 0 : NANOS.store * (1 - INDEXING + INDEXING * indexes.size) + NANOS.probe - NANOS.step;
    const set = 1 << input;
    const types = model.carried(set, outputs).map(({ type }) => type);
    return {
      set,
      nanos: rows * (NANOS.send + storing),
      rows: held,
      bytes: held * bytesInJoin(side, types, [...indexes.values()]),
    };
  });
  return { intake, matching: paths.flat().flatMap(chargesOf), paths };
}

export function viewWork(model: MultiJoinModel, keys: readonly Column[], measures: readonly Measure[]): LocalWork {
  const { views, updates } = planViews(model.ties, model.all);
  const entriesOf = (view: number): number => {
    const possible = model.carried(view, keys).reduce((product, key) => product * model.distinctOf(key), 1);
    return distinctAmong(volumeOf(model.amountOf(view)).held, possible);
  };
  const entries = new Map(views.map((view) => [view, entriesOf(view)]));
  const changesOf = (input: number): number => {
    const { rows, stays } = model.sides[input];
    return stays ? rows : 2 * rows;
  };
  const intake = membersOf(model.all).map((input): Charge => {
    const { rows, stays, retracts } = model.sides[input];
    const waiting = stays || retracts ? 0 : volumeOf(model.sides[input]).held;
    const nanos = changesOf(input) * NANOS.send + (waiting > 0 ? rows * NANOS.expire : 0);
    return { set: 1 << input, nanos, rows: waiting, bytes: waiting * widthOf(model.carried(1 << input, keys)) };
  });
  const kept = views.map((set): Charge => {
    const rows = entries.get(set) ?? 0;
    return { set, rows, bytes: rows * widthOf([...model.carried(set, keys), ...measures.map(({ column }) => column)]) };
  });
  const updating = updates.map(({ view, input, reads }): Charge => {
    const matches = reads.reduce(
      (product, read) => (product * (entries.get(read) ?? 0)) / model.selectivityOf(read),
      model.selectivityOf(view),
    );
    const each = NANOS.view + (view === model.all ? 0 : NANOS.step);
    return { set: view, nanos: changesOf(input) * (reads.length * NANOS.step + Math.min(matches || 0, 1e20) * each) };
  });
  return { intake, matching: [...kept, ...updating] };
}
