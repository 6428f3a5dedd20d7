/**
 * The temporal progressive merge join, of any number of inputs (Cammert, Heinz, Krämer and Seeger, 2005).
 *
 * An index is touched all over, which is slow once it is on disk. Here the rows that have come since the last step are
 * sorted into a run, and swept in that order past the runs of the other inputs, which are so read from front to back.
 *
 *     new rows ─ sort ─▶ sweep past all runs ─▶ sort the matches by time ─▶ give them
 *                  └───▶ merge into the older runs, without the rows that have ended
 *
 * Each step owns the slice of time in which its rows start, and gives just the matches that start in it. A match is found
 * by its last row alone, by time and then by input. A task that falls behind takes larger steps, which cost less for each row.
 */

import type { MergeOrder, SpecOf } from '../../../planner/physical/plan.js';
import { type Batch, NO_ROWS } from '../../batch/batch.js';
import { BatchBuilder } from '../../batch/batch-builder.js';
import { layoutOf, pick } from '../../batch/column.js';
import { concat, merge } from '../../batch/merging.js';
import { type FieldNames, fieldsOf } from '../../memory/durable.js';
import { compileLoop, emitting, Meter, type ProbeLoop, VISITS_PER_PAUSE } from '../multi-joins/probe-loop.js';
import { matchable, stepsOf } from '../multi-joins/steps.js';
import type { Operator, OperatorContext } from '../operator.js';
import { WholeInstants } from '../whole-instants.js';
import { type Sorted, SortedRuns } from './sorted-runs.js';
import { Position, SweepArea } from './sweep.js';

/** A slice with more matches than this is swept again in shorter ones, since they must all wait to be sorted. */
const MOST_MATCHES = 262_144;

export class MergeJoin implements Operator {
  readonly saved: FieldNames = fieldsOf<MergeJoin>()('inputs', 'events');
  readonly takesAllDue = true;
  private readonly inputs: readonly SortedRuns[];
  /** The driver's rows, until nothing else of their instant can follow. */
  private readonly events: WholeInstants;
  private readonly output: BatchBuilder;
  private readonly meter = new Meter();
  private readonly position = new Position();
  /** For each input whose rows look for matches. */
  private readonly sweeps: readonly {
    readonly input: number;
    readonly areas: ReadonlyMap<number, SweepArea>;
    readonly loop: ProbeLoop;
  }[];
  /** The most rows of one input in a slice. */
  private sliceRows = MOST_MATCHES;
  private visitsAtPause = 0;

  constructor(
    private readonly spec: SpecOf<'multiJoin'>,
    { groups, sweep }: MergeOrder,
    private readonly context: OperatorContext,
  ) {
    const { orders, driver, ties, outputs, ownership } = spec;
    const layouts = spec.inputs.map(({ types }) => layoutOf(types));
    this.inputs = layouts.map((layout, input) => new SortedRuns(layout, groups[input], sweep?.[input]));
    this.events = new WholeInstants(layouts[driver ?? 0]);
    this.output = new BatchBuilder(pick(layouts.flat(), outputs)).borrowing();
    this.sweeps = orders.flatMap((order, first) => {
      if (order.length === 0) return [];
      const areaOf = (input: number): SweepArea => {
        const [ahead, behind] = sweep ? [sweep[first].slack[input], sweep[input].slack[first]] : [0, 0];
        return new SweepArea(this.inputs[input], this.position, ahead, behind, input < first || first === driver);
      };
      const areas = new Map(order.map((input) => [input, areaOf(input)]));
      const targets = [...areas].map(([input, search]) => ({ columns: this.inputs[input].columns, search }));
      const onMatch = emitting(this.output, outputs, first, new Map(order.map((input) => [input, this.inputs[input]])));
      const steps = stepsOf(ties, first, order);
      const loop = compileLoop({ layouts, first, steps, targets, ownership, onMatch }, this.meter, context);
      return { input: first, areas, loop };
    });
  }

  get rowsStored(): number {
    return this.inputs.reduce((sum, { size }) => sum + size, this.events.size);
  }

  get pairsTested(): number {
    return this.meter.visits;
  }

  rowsAt(port: number, time: number): Batch {
    return this.inputs[port].rowsAt(time);
  }

  load(batches: readonly Batch[]): void {
    for (const [input, runs] of this.inputs.entries()) {
      runs.add(runs.sorted(matchable(batches[input], this.spec.inputs[input])));
      runs.settle(-Infinity);
    }
  }

  accept(given: readonly Batch[], complete: number): Iterable<Batch> {
    const { driver, inputs } = this.spec;
    const batches = given.map((batch, input) => matchable(batch, inputs[input]));
    return this.step(
      driver === undefined ? batches : batches.with(driver, concat(this.events.add(batches[driver], complete))),
    );
  }

  *advance(watermark: number): Iterable<Batch> {
    const events = concat(this.events.close(watermark));
    if (events.size > 0)
      yield* this.step(this.inputs.map((_, input) => (input === this.spec.driver ? events : NO_ROWS)));
    for (const runs of this.inputs) runs.settle(watermark);
  }

  private *step(batches: readonly Batch[]): Iterable<Batch> {
    const { inputs, output } = this;
    const firstNew = inputs.map(({ size }) => size);
    const sorted = inputs.map((runs, input) => runs.sorted(batches[input]));
    for (const [input, runs] of inputs.entries()) if (input !== this.spec.driver) runs.add(sorted[input]);

    let rest = batches.map((batch, input) => (this.spec.orders[input].length > 0 ? batch : NO_ROWS));
    while (rest.some(({ size }) => size > 0)) {
      const earliest = Math.min(...rest.map(({ size, start }) => (size > 0 ? start[0] : Infinity)));
      const limits = rest.map(({ size, start }) => (size > this.sliceRows ? start[this.sliceRows] - 1 : Infinity));
      const through = this.sliceRows > 1 ? Math.max(earliest, Math.min(...limits)) : earliest;
      const slice = rest.map((batch) => batch.slice(0, batch.countThrough(through)));
      const isInstant = slice.every(({ size, lastStart }) => size === 0 || lastStart === earliest);
      const rows = slice.map((batch, input) =>
        batch === batches[input] ? sorted[input] : inputs[input].sorted(batch),
      );
      const isWhole = yield* this.sweep(rows, firstNew, isInstant);
      const matches = output.flush();
      if (!isWhole) {
        this.sliceRows = Math.ceil(Math.max(...slice.map(({ size }) => size)) / 4);
        continue;
      }
      if (8 * matches.size < MOST_MATCHES) this.sliceRows = Math.min(MOST_MATCHES, 2 * this.sliceRows);
      yield* merge([matches]).chunks(this.context.batchSize);
      rest = rest.map((batch, input) => batch.slice(slice[input].size, batch.size));
    }
  }

  /** Gives false if there were too many matches. Those of one instant need no sorting, and so do not wait. */
  private *sweep(slice: readonly Sorted[], firstNew: readonly number[], isInstant: boolean): Generator<Batch, boolean> {
    const { output, meter, position } = this;
    const { batchSize } = this.context;
    for (const { input, areas, loop } of this.sweeps) {
      const { batch, groups, keys, reaches } = slice[input];
      for (const [other, area] of areas) area.begin(firstNew[other]);
      for (let row = 0; row < batch.size; row++) {
        position.time = batch.start[row];
        position.group = groups[row];
        position.key = keys[row];
        position.reach = reaches[row];
        for (let resumed = false, paused = true; paused; resumed = true) {
          meter.pauseAt = meter.visits + batchSize;
          paused = loop(batch, row, resumed);
          if (isInstant && output.size >= batchSize) yield output.flush();
          else if (output.size > MOST_MATCHES) return false;
          if (meter.visits - this.visitsAtPause < VISITS_PER_PAUSE) continue;
          this.visitsAtPause = meter.visits;
          yield NO_ROWS;
        }
      }
    }
    return true;
  }
}
