/** What is expected of every part of a join of many inputs: its rows, and what it takes to join one more input to it. */

import type { Band, SideIds } from '../logical/bands.js';
import { inBoundTerms } from '../logical/columns.js';
import { type Column, callsUser, columnsIn, type Expr, keyOf } from '../logical/expr.js';
import { has, isSingle, isWithin, membersOf } from '../logical/input-sets.js';
import { splitCondition } from '../logical/join-condition.js';
import { type Equality, inputsRead, type Ties, tiesOf } from '../logical/ties.js';
import { sum } from '../sum.js';
import { type Amount, joined, volumeOf } from './flows.js';
import { type Estimate, GUESSES, type KeyModel, keyDistribution, modelJoin, type Surroundings } from './selectivity.js';
import { USER_TESTS } from './unit-costs.js';

const BY_NUMBERS = new Intl.Collator('en', { numeric: true });

/** Bands between two inputs that are worth indexing, and the share of the pairs that the index gives. */
export interface Range {
  readonly inputs: number;
  readonly bands: readonly Band[];
  readonly share: number;
}

/** Joining one input to a set of others. The shares are of the combinations that hold together. */
export interface StepModel {
  readonly selectivity: number;
  /** The share that its index gives. */
  readonly candidates: number;
  readonly equalities: readonly Equality[];
  readonly range?: Range;
  /** What testing a candidate costs, in plain tests. */
  readonly tests: number;
}

export class MultiJoinModel {
  readonly ties: Ties;
  readonly all: number;
  /** The last input of events, if any. Its rows alone find matches, and they need not be stored. */
  readonly driver?: number;
  /** The narrowest first. */
  readonly ranges: readonly Range[];
  /** By the inputs that some tests read, the share that passes those. */
  private readonly passing = new Map<number, number>();
  private readonly steps: (StepModel | undefined)[] = [];
  private readonly parts: ({ readonly amount: Amount; readonly selectivity: number } | undefined)[] = [];
  private readonly keyModels = new Map<string, KeyModel>();

  constructor(
    readonly sides: readonly Estimate[],
    private readonly ids: SideIds,
    conditions: readonly Expr[],
    private readonly around: Surroundings,
  ) {
    this.ties = tiesOf(conditions, ids);
    this.all = (1 << sides.length) - 1;
    const driver = sides.findLastIndex(({ isEvents }) => isEvents);
    this.driver = driver < 0 ? undefined : driver;
    const { tests } = this.ties;
    const ranges = [...new Set(tests.map(({ inputs }) => inputs))].flatMap((inputs): Range[] => {
      const ends = membersOf(inputs);
      this.passing.set(inputs, GUESSES.filter);
      if (ends.length > 2) return [];
      const own = tests.filter((test) => test.inputs === inputs).map(({ condition }) => condition);
      const condition = splitCondition(
        own,
        ends.map((end) => ids[end]),
      );
      const { selectivity, candidates, indexed } = modelJoin(
        condition,
        ends.map((end) => sides[end]),
        around,
      );
      this.passing.set(inputs, selectivity);
      return indexed.length > 0 ? [{ inputs, bands: indexed, share: Math.max(selectivity, candidates) }] : [];
    });
    this.ranges = ranges.sort((a, b) => a.share - b.share);
  }

  /** The inputs whose rows look for matches. */
  get starters(): number[] {
    return this.driver === undefined ? membersOf(this.all) : [this.driver];
  }

  inputOf(expr: Expr): number {
    return Math.log2(inputsRead(expr, this.ids) || 1);
  }

  amountOf(set: number): Amount {
    return this.partOf(set).amount;
  }

  selectivityOf(set: number): number {
    return this.partOf(set).selectivity;
  }

  /** Of the rows that a set of inputs gives, those in which the row of `first` comes last. */
  startedBy(first: number, set: number): number {
    const { rows } = volumeOf(this.amountOf(set));
    if (this.driver !== undefined || isSingle(set)) return rows;
    // The shorter a row holds, the likelier it is to be the last. A table's rows are there before all others.
    const lateness = (input: number): number => (this.sides[input].cover === 1 ? 1e-6 : 1 / this.sides[input].cover);
    return (rows * lateness(first)) / sum(membersOf(set), lateness);
  }

  step(set: number, input: number): StepModel {
    const place = set * this.sides.length + input;
    const step = this.steps[place] ?? this.modelStep(set, input);
    this.steps[place] = step;
    return step;
  }

  /** What a partial result over `set` must keep, for the conditions still to come and for `outputs`. */
  carried(set: number, outputs: readonly Column[]): Expr[] {
    const { equalities, tests } = this.ties;
    const crosses = ({ inputs }: { inputs: number }): boolean => (inputs & set) !== 0 && !isWithin(inputs, set);
    const exprs = [
      ...equalities.filter(crosses).map((equality) => memberIn(equality, set)),
      ...this.ranges.filter(crosses).flatMap(({ bands }) => bands.flatMap((band) => band.exprs)),
      ...tests.filter(crosses).flatMap(({ condition }) => columnsIn(condition)),
      ...outputs,
    ].filter((expr) => has(set, this.inputOf(expr)));
    // In an order that every plan of the query has, so that one's views can be handed to another.
    const bound = new Map(exprs.map((expr) => [keyOf(expr), { expr, key: keyOf(inBoundTerms(expr)) }]));
    return [...bound.values()].sort((a, b) => BY_NUMBERS.compare(a.key, b.key)).map(({ expr }) => expr);
  }

  distinctOf(expr: Expr): number {
    const side = this.sides[this.inputOf(expr)];
    return keyDistribution([expr], side, this.around)?.distinct ?? side.rows;
  }

  /** The share of its input's rows that have the commonest value. */
  heaviestOf(expr: Expr): number {
    const found = keyDistribution([expr], this.sides[this.inputOf(expr)], this.around);
    const [share = 1 / (found?.distinct ?? Infinity)] = found?.frequent.values() ?? [];
    return share;
  }

  /** The share of two inputs' matches that have the commonest value. */
  heaviestMatch(equality: Equality, input: number, other: number): number {
    return Math.max(0, ...this.keysBetween([equality], input, other).frequent.map(({ output }) => output));
  }

  private partOf(set: number): { readonly amount: Amount; readonly selectivity: number } {
    const last = 31 - Math.clz32(set);
    const rest = set ^ (1 << last);
    if (rest === 0) return { amount: this.sides[last], selectivity: 1 };
    let part = this.parts[set];
    if (!part) {
      const [before, { selectivity }] = [this.partOf(rest), this.step(rest, last)];
      part = {
        amount: joined(before.amount, this.sides[last], selectivity),
        selectivity: before.selectivity * selectivity,
      };
      this.parts[set] = part;
    }
    return part;
  }

  private modelStep(set: number, input: number): StepModel {
    const isNew = (inputs: number): boolean => has(inputs, input) && isWithin(inputs, set | (1 << input));
    const equalities = this.ties.equalities.filter(({ inputs }) => has(inputs, input) && inputs & set);
    const equal = this.shareEqual(equalities, set, input);
    const range = this.ranges.find(({ inputs }) => isNew(inputs));
    const tests = this.ties.tests.filter(({ inputs }) => isNew(inputs));
    return {
      selectivity: [...this.passing].reduce((share, [inputs, passes]) => share * (isNew(inputs) ? passes : 1), equal),
      candidates: equal * (range?.share ?? 1),
      equalities,
      range,
      tests: tests.some(({ condition }) => callsUser(condition)) ? USER_TESTS : Math.min(1, tests.length),
    };
  }

  /** Keys that one partner has together are judged together. Of equal partners, the one with the fewest values decides. */
  private shareEqual(equalities: readonly Equality[], set: number, input: number): number {
    if (equalities.length === 0) return 1;
    const sharedWith = (partner: number): Equality[] => equalities.filter(({ inputs }) => has(inputs, partner));
    const most = Math.max(...membersOf(set).map((partner) => sharedWith(partner).length));
    const [{ shared, share }] = membersOf(set)
      .filter((partner) => sharedWith(partner).length === most)
      .map((partner) => ({
        shared: sharedWith(partner),
        share: this.keysBetween(sharedWith(partner), partner, input).selectivity,
      }))
      .sort((a, b) => b.share - a.share);
    return (
      share *
      this.shareEqual(
        equalities.filter((each) => !shared.includes(each)),
        set,
        input,
      )
    );
  }

  private keysBetween(equalities: readonly Equality[], input: number, other: number): KeyModel {
    const ends = input < other ? [input, other] : [other, input];
    const name = `${ends} ${equalities.map((each) => this.ties.equalities.indexOf(each))}`;
    let keys = this.keyModels.get(name);
    if (!keys) {
      const condition = {
        keys: ends.map((end) => equalities.map(({ members }) => members[end] as Expr)),
        nullsMatch: equalities.map(({ nullsMatch }) => nullsMatch),
        rest: [],
        bands: [],
        opaque: [],
      };
      keys = modelJoin(
        condition,
        ends.map((end) => this.sides[end]),
        this.around,
      ).keys;
      this.keyModels.set(name, keys);
    }
    return keys;
  }
}

/** The one of its values that stands for it in a partial result over `set`. */
export function memberIn({ members }: Equality, set: number): Expr {
  return members.find((member, input) => member && has(set, input)) as Expr;
}
