/**
 * One input's rows, as sorted runs that lie end to end in one set of columns, the oldest and longest first. A run is
 * merged into the one before once it is nearly as long, so a row is moved only a few times, and always in a stream of others.
 */
import { Batch, filled } from '../../batch/batch.js';
import { type Column, type Layout, NumberColumn, newColumn, pick } from '../../batch/column.js';
import { ascending, type RowCode, rowCode } from '../../batch/row-code.js';
import { type Sorting, sortedRows, sorting } from '../../batch/sorting.js';
import { type Durable, type FieldNames, fieldsOf } from '../../memory/durable.js';
import { roomFor } from '../../state/vectors.js';

/** A run is merged into the one before unless that is over this many times as long. */
const GROWTH = 4;
/** Values beyond this are sorted as if they were this, so that sums of a few stay finite. */
const FURTHEST = 1e300;

export interface Run {
  readonly from: number;
  readonly to: number;
  /** The most by which a row's reach exceeds its key. */
  readonly span: number;
  /** Of the rows that have an end. */
  readonly firstEnd: number;
  readonly lastEnd: number;
}

/** Rows in the order of their group, which is a hash, and then of their key. */
export interface Sorted {
  readonly batch: Batch;
  readonly groups: Float64Array;
  readonly keys: Float64Array;
  readonly reaches: Float64Array;
}

export class SortedRuns implements Durable {
  readonly saved: FieldNames = fieldsOf<SortedRuns>()('all', 'runs', 'capacity');
  readonly columns: readonly Column[];
  readonly groups: NumberColumn;
  readonly keys: NumberColumn;
  readonly starts: NumberColumn;
  readonly ends: NumberColumn;
  readonly weights: NumberColumn;
  runs: Run[] = [];
  private readonly all: readonly Column[];
  private capacity = 0;
  private readonly code: RowCode;
  private readonly groupCode: RowCode;
  private readonly order: Sorting = sorting(['number', 'number'], ascending([0, 1]));

  constructor(
    layout: Layout,
    private readonly groupedBy: readonly number[],
    private readonly sweep?: { readonly key: number; readonly reach: number },
  ) {
    const facts = Array.from({ length: 5 }, () => new NumberColumn(new Float64Array(0)));
    [this.groups, this.keys, this.starts, this.ends, this.weights] = facts;
    this.columns = layout.map((storage) => newColumn(storage, 0));
    this.all = [...this.columns, ...facts];
    this.code = rowCode(this.all.map(({ storage }) => storage));
    this.groupCode = rowCode(pick(layout, groupedBy));
  }

  /** Some of them may have ended. */
  get size(): number {
    return this.runs.at(-1)?.to ?? 0;
  }

  sorted(batch: Batch): Sorted {
    const { size, columns } = batch;
    const [groups, grouping] = [new Float64Array(size), pick(columns, this.groupedBy)];
    for (let row = 0; row < size; row++) groups[row] = this.groupCode.hash(grouping, row);
    const valuesOf = (column = -1): Float64Array => {
      const values = new Float64Array(size);
      const given = columns[column] as NumberColumn | undefined;
      if (given)
        for (let row = 0; row < size; row++)
          values[row] = Math.max(-FURTHEST, Math.min(FURTHEST, given.approximate(row)));
      return values;
    };
    const facts = [groups, valuesOf(this.sweep?.key), valuesOf(this.sweep?.reach)].map(
      (each) => new NumberColumn(each),
    );
    const rows = sortedRows(batch.withColumns(facts), this.order);
    const [byGroup, keys, reaches] = facts.map((column) => column.gather(rows, size).values);
    return { batch: batch.gather(rows), groups: byGroup, keys, reaches };
  }

  /** As a run of their own. */
  add({ batch, groups, keys, reaches }: Sorted): void {
    const { size, start, end, weight } = batch;
    if (size === 0) return;
    const from = this.size;
    const given = [...batch.columns, ...[groups, keys, start, end, weight].map((values) => new NumberColumn(values))];
    this.reserve(from + size);
    let span = -Infinity;
    for (let row = 0; row < size; row++) {
      this.code.copy(this.all, from + row, given, row);
      span = Math.max(span, reaches[row] - keys[row]);
    }
    this.runs.push(this.runOf(from, from + size, span));
  }

  /** Merges the runs that are due, leaving out the rows that have ended by `time`. One is also due once about half of its have. */
  settle(time: number): void {
    const { runs } = this;
    const stale = runs.findIndex(({ firstEnd, lastEnd }) => firstEnd <= time && firstEnd / 2 + lastEnd / 2 <= time);
    const lengthOf = (at: number): number => runs[at].to - runs[at].from;
    const isDue = (top: number): boolean => (stale >= 0 && top > stale) || lengthOf(top - 1) <= GROWTH * lengthOf(top);
    const before = this.size;
    if (stale >= 0 && stale === runs.length - 1) runs[stale] = this.withoutEnded(runs[stale], time);
    while (runs.length > 1 && isDue(runs.length - 1)) {
      const [older, newer] = runs.splice(-2);
      runs.push(this.merged(this.withoutEnded(older, time), this.withoutEnded(newer, time)));
    }
    if (runs.length > 0 && lengthOf(runs.length - 1) === 0) runs.pop();
    this.clear(this.size, before);
  }

  /** Those that still hold at `time`, as if they had come just before. */
  rowsAt(time: number): Batch {
    const { size, ends, weights } = this;
    const all = new Batch(size, filled(size, time - 1), ends.values, weights.values, this.columns);
    const rows = new Int32Array(size);
    let count = 0;
    for (let row = 0; row < size; row++) if (ends.values[row] > time) rows[count++] = row;
    return all.gather(rows, count);
  }

  private withoutEnded(run: Run, time: number): Run {
    if (run.firstEnd > time) return run;
    const { all, code } = this;
    const ends = this.ends.values;
    let kept = run.from;
    for (let row = run.from; row < run.to; row++)
      if (ends[row] > time || ends[row] === Infinity) code.copy(all, kept++, all, row);
    return this.runOf(run.from, kept, run.span);
  }

  /** The newer is first moved out of the way. Then both are read, and the result is written, from the end backwards. */
  private merged(older: Run, newer: Run): Run {
    const { all, code } = this;
    const length = newer.to - newer.from;
    const to = older.to + length;
    const aside = Math.max(to, newer.from);
    this.reserve(aside + length);
    for (let row = length - 1; row >= 0; row--) code.copy(all, aside + row, all, newer.from + row);
    const [groups, keys] = [this.groups.values, this.keys.values];
    for (let old = older.to - 1, fresh = aside + length - 1, at = to - 1; fresh >= aside; at--) {
      const isOldLater = old >= older.from && (groups[old] - groups[fresh] || keys[old] - keys[fresh]) > 0;
      code.copy(all, at, all, isOldLater ? old-- : fresh--);
    }
    this.clear(aside, aside + length);
    return {
      from: older.from,
      to,
      span: Math.max(older.span, newer.span),
      firstEnd: Math.min(older.firstEnd, newer.firstEnd),
      lastEnd: Math.max(older.lastEnd, newer.lastEnd),
    };
  }

  private runOf(from: number, to: number, span: number): Run {
    const ends = this.ends.values;
    let [firstEnd, lastEnd] = [Infinity, -Infinity];
    for (let row = from; row < to; row++) {
      if (ends[row] === Infinity) continue;
      firstEnd = Math.min(firstEnd, ends[row]);
      lastEnd = Math.max(lastEnd, ends[row]);
    }
    return { from, to, span: from < to ? span : -Infinity, firstEnd, lastEnd };
  }

  /** So that their text can be freed. */
  private clear(from: number, to: number): void {
    for (const column of this.columns) for (let row = from; row < to; row++) column.clear(row);
  }

  private reserve(rows: number): void {
    if (rows <= this.capacity) return;
    this.capacity = roomFor(rows);
    for (const column of this.all) column.reserve(this.capacity);
  }
}
