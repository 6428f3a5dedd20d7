import type { SpecOf, Variant } from '../../../planner/physical/plan.js';
import { type Column, layoutOf, newColumn, pick } from '../../batch/column.js';
import { KeyTable } from '../../state/key-table.js';
import { NONE } from '../../state/vectors.js';

type Test = SpecOf<'fanOut'>['tests'][number];

interface Inequality {
  readonly column: number;
  readonly constants: Column;
  /** A row passes if `sign` times its comparison with the constant is at least `least`. */
  readonly sign: number;
  readonly least: number;
}

/**
 * Finds the variants whose constants a row fits. Those with the same equalities are a run, which a hash table finds.
 * A run is in the order of its first inequality, from the loosest, or else of its windows' lengths.
 */
export class PredicateIndex {
  /** By a variant's place. */
  readonly ids: Float64Array;
  readonly lengths: Float64Array;
  /** The places that the last `find` left. Each must still be asked whether it `fits`. */
  from = 0;
  to = 0;
  private readonly keyColumns: readonly number[];
  private readonly runs: KeyTable;
  private readonly starts: Int32Array;
  private readonly inequalities: readonly Inequality[];

  constructor({ tests, types, variants, holds }: SpecOf<'fanOut'>) {
    const layout = layoutOf(types);
    const constantsOf = (test: Test, among: readonly Variant[]): Column => {
      const [column, at] = [newColumn(layout[test.column], among.length), tests.indexOf(test)];
      for (const [place, { values }] of among.entries()) column.set(place, values[at]);
      return column;
    };
    const [equal, unequal] = [true, false].map((wanted) => tests.filter(({ fn }) => (fn === 'eq') === wanted));
    this.keyColumns = equal.map(({ column }) => column);
    this.runs = new KeyTable(pick(layout, this.keyColumns));
    const keys = equal.map((test) => constantsOf(test, variants));
    const runOf = variants.map((_, at) => this.runs.add(keys, at));
    const lengthOf = ({ length }: Variant): number => (holds === 'window' && length) || Infinity;
    const first = unequal.length > 0 ? constantsOf(unequal[0], variants) : undefined;
    const order = [...variants.keys()].sort(
      (a, b) =>
        runOf[a] - runOf[b] ||
        (first ? signOf(unequal[0]) * first.compare(a, first, b) : lengthOf(variants[a]) - lengthOf(variants[b]) || 0),
    );
    const placed = pick(variants, order);
    this.ids = Float64Array.from(placed, ({ id }) => id);
    this.lengths = Float64Array.from(placed, lengthOf);
    this.starts = new Int32Array(this.runs.size + 1);
    for (const [place, at] of order.entries()) this.starts[runOf[at] + 1] = place + 1;
    this.inequalities = unequal.map((test) => ({
      column: test.column,
      constants: constantsOf(test, placed),
      sign: signOf(test),
      least: test.fn === 'gt' || test.fn === 'lt' ? 1 : 0,
    }));
  }

  /** Whether the places of a `find` are in the order of their lengths. */
  get isByLength(): boolean {
    return this.inequalities.length === 0;
  }

  keysOf(columns: readonly Column[]): Column[] {
    return pick(columns, this.keyColumns);
  }

  /** No constant is NULL, so a row with NULL in a key finds no run. */
  find(columns: readonly Column[], keys: readonly Column[], row: number): void {
    const run = this.runs.find(keys, row);
    this.from = run === NONE ? 0 : this.starts[run];
    this.to = run === NONE ? 0 : this.starts[run + 1];
    if (this.isByLength) return;
    for (let low = this.from; low < this.to; ) {
      const middle = (low + this.to) >>> 1;
      if (passes(this.inequalities[0], columns, row, middle)) low = middle + 1;
      else this.to = middle;
    }
  }

  /** Leaves out the places whose windows are shorter than `length`. Only if it `isByLength`. */
  skipShorter(length: number): void {
    for (let high = this.to; this.from < high; ) {
      const middle = (this.from + high) >>> 1;
      if (this.lengths[middle] < length) this.from = middle + 1;
      else high = middle;
    }
  }

  fits(columns: readonly Column[], row: number, place: number): boolean {
    const { inequalities } = this;
    for (let at = 1; at < inequalities.length; at++) if (!passes(inequalities[at], columns, row, place)) return false;
    return true;
  }
}

function signOf({ fn }: Test): number {
  return fn === 'gt' || fn === 'ge' ? 1 : -1;
}

function passes(
  { column, constants, sign, least }: Inequality,
  columns: readonly Column[],
  row: number,
  place: number,
): boolean {
  const values = columns[column];
  return !values.isNull(row) && sign * Math.sign(values.compare(row, constants, place)) >= least;
}
