import type { JoinInput, SpecOf } from '../../../planner/physical/plan.js';
import { type Batch, NO_ROWS } from '../../batch/batch.js';
import { BatchBuilder } from '../../batch/batch-builder.js';
import { type Layout, layoutOf, pick } from '../../batch/column.js';
import { concat } from '../../batch/merging.js';
import { type FieldNames, fieldsOf } from '../../memory/durable.js';
import { Finders } from '../../state/finders.js';
import { HeldRows } from '../../state/held-rows.js';
import { finderFor } from '../../state/join-index.js';
import { ScreenedLists } from '../../state/screened-lists.js';
import { earliest } from '../joins/lanes.js';
import type { Operator, OperatorContext } from '../operator.js';
import { WholeInstants } from '../whole-instants.js';
import { compileLoop, emitting, type LoopSpec, Meter, type ProbeLoop, VISITS_PER_PAUSE } from './probe-loop.js';
import { ProbeOrder, workOf } from './probe-order.js';
import { isCrossJoin, matchable, stepsOf } from './steps.js';

class Window extends HeldRows {
  readonly finder = new Finders(this.rows.columns, (keys, index) =>
    keys.length > 1 && !index.band && !index.limits ? new ScreenedLists(keys) : finderFor(keys, index),
  );

  constructor({ types, retracts }: JoinInput) {
    super(layoutOf(types), retracts);
  }
}

/** The join of any number of inputs on one task. A row probes the others in turn, and no partial result is kept. */
export class MultiJoin implements Operator {
  readonly saved: FieldNames = fieldsOf<MultiJoin>()('windows', 'orders', 'events');
  private readonly windows: readonly Window[];
  private readonly orders: readonly ProbeOrder[];
  /** The driver's rows, until nothing else of their instant can follow. */
  private readonly events: WholeInstants;
  private readonly layouts: readonly Layout[];
  private readonly output: BatchBuilder;
  private readonly meter = new Meter();
  /** For each input, once one of its rows has had a chance of a match. */
  private readonly loops: ({ readonly order: readonly number[]; readonly run: ProbeLoop } | undefined)[] = [];
  private visitsAtPause = 0;

  constructor(
    private readonly spec: SpecOf<'multiJoin'>,
    private readonly context: OperatorContext,
  ) {
    this.layouts = spec.inputs.map(({ types }) => layoutOf(types));
    this.windows = spec.inputs.map((input) => new Window(input));
    this.events = new WholeInstants(this.layouts[spec.driver ?? 0]);
    this.output = new BatchBuilder(pick(this.layouts.flat(), spec.outputs)).borrowing();
    const quietly = { ...context, setAside: () => undefined };
    const crossJoins = (first: number, order: readonly number[]): number =>
      stepsOf(spec.ties, first, order).filter(isCrossJoin).length;
    this.orders = spec.orders.map(
      (planned, first) =>
        new ProbeOrder(planned, {
          isSensible: (order) => crossJoins(first, order) <= crossJoins(first, planned),
          rehearsal: (order, meter) => compileLoop({ ...this.wayOf(first, order), onMatch: () => '' }, meter, quietly),
          rowsStored: () => this.rowsStored,
        }),
    );
  }

  get rowsStored(): number {
    return this.windows.reduce((sum, { rows }) => sum + rows.size, this.events.size);
  }

  get pairsTested(): number {
    return this.meter.visits;
  }

  get probeOrders(): string[] {
    return this.orders.flatMap(({ order }, first) =>
      order.length > 0 ? pick(this.spec.names, [first, ...order]).join(' → ') : [],
    );
  }

  rowsAt(port: number, time: number): Batch {
    return this.windows[port].rowsAt(time);
  }

  load(inputs: readonly Batch[]): void {
    for (const [input, batch] of inputs.entries()) this.windows[input].load(matchable(batch, this.spec.inputs[input]));
  }

  accept(inputs: readonly Batch[], complete: number): Iterable<Batch> {
    const { driver } = this.spec;
    const batches = inputs.map((batch, input) => matchable(batch, this.spec.inputs[input]));
    return this.join(batches, driver === undefined ? NO_ROWS : concat(this.events.add(batches[driver], complete)));
  }

  *advance(watermark: number): Iterable<Batch> {
    yield* this.join([], concat(this.events.close(watermark)));
    for (const window of this.windows) window.expire(watermark);
  }

  private *join(batches: readonly Batch[], events: Batch): Iterable<Batch> {
    const { windows, meter, output } = this;
    const { driver, orders, adapts } = this.spec;
    const lanes = batches.map((batch, input) => ({ batch, input, row: 0 })).filter(({ input }) => input !== driver);
    for (const { batch, input } of lanes) windows[input].read(batch);
    if (driver !== undefined) lanes.push({ batch: events, input: driver, row: 0 });
    let time = Number.NaN;
    for (let lane = earliest(lanes); lane; lane = earliest(lanes)) {
      const { batch, input } = lane;
      const row = lane.row++;
      if (batch.start[row] !== time) {
        time = batch.start[row];
        for (const window of windows) window.expire(time);
      }
      if (input !== driver) windows[input].add(row, batch.end[row], batch.weight[row]);
      if (orders[input].length === 0 || !this.mayMatch(input)) continue;
      const [loop, before] = [this.loopOf(input), workOf(meter)];
      for (let resumed = false; ; resumed = true) {
        if (this.isTimeToPause()) yield output.flush();
        // Each visit gives one row at most.
        meter.pauseAt = meter.visits + this.context.batchSize - output.size;
        if (!loop(batch, row, resumed)) break;
      }
      if (adapts && this.orders[input].note(batch, row, workOf(meter) - before)) this.dropUnusedIndexes();
    }
    yield output.flush();
  }

  private mayMatch(first: number): boolean {
    const { windows } = this;
    for (let input = 0; input < windows.length; input++)
      if (input !== first && windows[input].rows.size === 0) return false;
    return true;
  }

  private isTimeToPause(): boolean {
    const { visits } = this.meter;
    if (2 * this.output.size < this.context.batchSize && visits - this.visitsAtPause < VISITS_PER_PAUSE) return false;
    this.visitsAtPause = visits;
    return true;
  }

  private loopOf(first: number): ProbeLoop {
    const { order } = this.orders[first];
    const known = this.loops[first];
    if (known?.order === order) return known.run;
    const others = new Map(order.map((input) => [input, this.windows[input]]));
    const onMatch = emitting(this.output, this.spec.outputs, first, others);
    const run = compileLoop({ ...this.wayOf(first, order), onMatch }, this.meter, this.context);
    this.loops[first] = { order, run };
    return run;
  }

  private wayOf(first: number, order: readonly number[]): Omit<LoopSpec, 'onMatch'> {
    const steps = stepsOf(this.spec.ties, first, order);
    const targets = steps.map(({ input, index }) => {
      const { rows, finder } = this.windows[input];
      return { columns: rows.columns, search: finder.get(index) };
    });
    return { layouts: this.layouts, first, steps, targets, ownership: this.spec.ownership };
  }

  private dropUnusedIndexes(): void {
    if (this.orders.some(({ isRacing }) => isRacing)) return;
    const targets = this.orders.flatMap(({ order }, first) =>
      this.loops[first] ? this.wayOf(first, order).targets : [],
    );
    const used = new Set(targets.map(({ search }) => search));
    for (const { finder } of this.windows) finder.keepOnly(used);
  }
}
