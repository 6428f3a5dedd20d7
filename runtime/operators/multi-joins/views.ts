/**
 * Counts and sums over a join, without listing its matches, by DBToaster's higher-order views (Koch and others, 2014).
 *
 * To count R(y) ⋈ S(y, z) ⋈ T(z), it keeps the count of S ⋈ T for each y, so that a row of R adds just that to the
 * result. The count of S ⋈ T is kept up in the same way, from views of S and of T.
 */

import type { SpecOf, ViewUpdate } from '../../../planner/physical/plan.js';
import { Batch, filled } from '../../batch/batch.js';
import { BatchBuilder } from '../../batch/batch-builder.js';
import { type Column, layoutOf } from '../../batch/column.js';
import { type FieldNames, fieldsOf } from '../../memory/durable.js';
import { RowBag } from '../../state/row-bag.js';
import {
  ENTRIES,
  type Entries,
  entriesOf,
  type Piece,
  type Savable,
  Table,
  tableOf,
  valuesAt,
} from '../../state/savepoint.js';
import { IntStack, Ints } from '../../state/vectors.js';
import { add, multiply } from '../../values/exact.js';
import { earliest } from '../joins/lanes.js';
import { NOTHING, type Operator, type OperatorContext } from '../operator.js';
import { compileLoop, gatheredKeys, type MatchScope, Meter, type ProbeLoop, VISITS_PER_PAUSE } from './probe-loop.js';
import { matchable, stepsOf } from './steps.js';
import { View } from './view.js';

export class Views implements Operator, Savable {
  readonly saved: FieldNames = fieldsOf<Views>()('views', 'inherited');
  private readonly views: readonly View[];
  private readonly result: View;
  private readonly resultColumns: readonly Column[];
  /** The result's entries that have been taken back, and are yet to be given again. */
  private readonly touched = new IntStack();
  private readonly isTouched = new Ints();
  /** Parts of the result that the tasks of an earlier plan have given, and that this one is to take back. */
  private inherited: RowBag;
  private time = -Infinity;
  private readonly output: BatchBuilder;
  private readonly meter = new Meter();
  /** For each input. They are made late, since their indexes are built from the restored views. */
  private loops?: readonly (readonly ProbeLoop[])[];

  constructor(
    private readonly spec: SpecOf<'views'>,
    private readonly context: OperatorContext,
  ) {
    this.views = spec.views.map((types) => new View(layoutOf(types), spec.measures.length));
    this.result = this.views[this.views.length - 1];
    this.resultColumns = [...this.result.keys.rows.columns, ...this.result.measures];
    this.output = new BatchBuilder(this.resultColumns.map(({ storage }) => storage));
    this.inherited = new RowBag(this.output.columns.map(({ storage }) => storage));
  }

  get rowsStored(): number {
    return this.views.reduce((sum, { keys }) => sum + keys.size, 0);
  }

  get pairsTested(): number {
    return this.meter.visits;
  }

  accept(inputs: readonly Batch[]): Iterable<Batch> {
    this.loops ??= this.compileAll(false);
    return this.apply(inputs, this.loops);
  }

  /** An input's own view has all that the others need of its rows: their keys, and then their sums. */
  rowsAt(port: number, time: number): Batch {
    const own = this.spec.updates.find(({ input, reads }) => input === port && reads.length === 0) as ViewUpdate;
    const { keys, measures } = this.views[own.view];
    const { extent, columns } = keys.rows;
    return new Batch(extent, filled(extent, time - 1), 'never', 'once', [...columns, ...measures]).gather(
      keys.rows.slots(),
    );
  }

  entries(): Entries {
    return this.inherited.size > 0 ? this.inherited.entries() : entriesOf(this.result.keys.rows);
  }

  /** Only the parts of the result that it has given. The rest follows from `rowsAt`. */
  writer(): (ids: Int32Array) => Piece {
    const { inherited, resultColumns, resultNames } = this;
    const own = (ids: Int32Array): Table =>
      new Table(ids.length, { count: filled(ids.length, 1) }, valuesAt(resultNames, resultColumns, ids));
    return (ids) => new Map([[ENTRIES, inherited.size > 0 ? inherited.write(ids, resultNames) : own(ids)]]);
  }

  loadPiece(piece: Piece): void {
    this.inherited.load(tableOf(piece, ENTRIES), this.resultNames);
  }

  private get resultNames(): string[] {
    return this.resultColumns.map((_, at) => `result ${at}`);
  }

  *reload(sums: readonly Batch[], time: number): Iterable<Batch> {
    const parts = this.inherited.toBatch();
    this.inherited = new RowBag(this.output.columns.map(({ storage }) => storage));
    yield parts
      .withTimes(filled(parts.size, time), 'never')
      .withWeights(parts.weight.subarray(0, parts.size).map((weight) => -weight));
    if (sums.some(({ size }) => size > 0)) yield* this.apply(sums, this.compileAll(true));
  }

  private *apply(inputs: readonly Batch[], loops: readonly (readonly ProbeLoop[])[]): Iterable<Batch> {
    const { spec, output, meter } = this;
    const lanes = inputs.map((batch, input) => ({
      batch: matchable(batch, spec.inputs[input]),
      loops: loops[input],
      row: 0,
    }));
    let pauseAt = meter.visits + VISITS_PER_PAUSE;
    for (let lane = earliest(lanes); lane; lane = earliest(lanes)) {
      const { batch } = lane;
      const row = lane.row++;
      if (batch.start[row] !== this.time) this.report();
      this.time = batch.start[row];
      for (const loop of lane.loops) loop(batch, row, false);
      if (output.size < this.context.batchSize && meter.visits < pauseAt) continue;
      pauseAt = meter.visits + VISITS_PER_PAUSE;
      yield output.flush();
    }
    this.report();
    yield output.flush();
  }

  advance(): Iterable<Batch> {
    return NOTHING;
  }

  private touch(entry: number): void {
    if (entry < this.isTouched.values.length && this.isTouched.values[entry] === 1) return;
    this.isTouched.set(entry, 1);
    this.touched.push(entry);
    this.give(entry, -1);
  }

  private report(): void {
    while (this.touched.size > 0) {
      const entry = this.touched.pop();
      this.isTouched.values[entry] = 0;
      this.give(entry, 1);
      this.result.settle(entry);
    }
  }

  private give(entry: number, weight: number): void {
    if (!this.result.isEmpty(entry)) this.output.copy(this.resultColumns, entry, this.time, Infinity, weight);
  }

  private compileAll(takesSums: boolean): ProbeLoop[][] {
    const { inputs, updates } = this.spec;
    return inputs.map((_, input) =>
      updates.filter((update) => update.input === input).map((update) => this.compile(update, takesSums)),
    );
  }

  private compile(update: ViewUpdate, takesSums: boolean): ProbeLoop {
    const { input, reads, ties } = update;
    const steps = stepsOf(
      ties,
      0,
      reads.map((_, place) => place + 1),
    );
    const targets = steps.map(({ index }, step) => {
      const view = this.views[reads[step]];
      return { columns: view.keys.rows.columns, search: view.search(index) };
    });
    const layouts = [this.spec.inputs[input].types, ...reads.map((view) => this.spec.views[view])].map(layoutOf);
    const onMatch = (scope: MatchScope): string => this.updateCode(update, scope, takesSums);
    return compileLoop({ layouts, first: 0, steps, targets, onMatch }, this.meter, this.context);
  }

  private updateCode(
    { input, view, reads, keys }: ViewUpdate,
    { program, rowOf, locate }: MatchScope,
    takesSums: boolean,
  ): string {
    const target = this.views[view];
    const layout = layoutOf(this.spec.views[view]);
    const gathered = gatheredKeys(
      program,
      keys.map((position, key) => ({ ...locate(position), storage: layout[key] })),
    );
    const changes = this.spec.measures.map((factors, measure) => {
      const own = factors[input];
      const summed = { column: `batch.columns.at(${measure - this.spec.measures.length})`, row: rowOf(0) };
      const terms = [
        ...(takesSums ? [summed] : own === null ? [] : [locate(own)]),
        ...reads.map((read, place) => ({
          column: program.constant(this.views[read].measures[measure]),
          row: rowOf(place + 1),
        })),
      ];
      const sums = program.constant(target.measures[measure]);
      const exactly = terms.reduce(
        (product, { column, row }) => `${program.constant(multiply)}(${product}, ${column}.get(${row}))`,
        'weight',
      );
      // Whole numbers are exact in doubles so long as the product is small, and one that is too wide is infinite there.
      return `{ const change = ${['weight', ...terms.map(({ column, row }) => `${column}.values[${row}]`)].join(' * ')};
        const sum = ${sums}.values[entry] + change;
        if (Math.abs(change) <= ${Number.MAX_SAFE_INTEGER} && Math.abs(sum) <= ${Number.MAX_SAFE_INTEGER}) ${sums}.values[entry] = sum;
        else ${sums}.set(entry, ${program.constant(add)}(${sums}.get(entry), ${exactly})); }`;
    });
    const [name, isResult] = [program.constant(target), target === this.result];
    return `${gathered.code} const weight = batch.weight[${rowOf(0)}], entry = ${name}.open(${gathered.columns});
      ${isResult ? `${program.constant((entry: number) => this.touch(entry))}(entry);` : ''}
      ${changes.join('\n')}
      ${isResult ? '' : `${name}.settle(entry);`}`;
  }
}
