/**
 * The local join of the schemes that store each row once and send it elsewhere to probe: the biclique and ContRand
 * (Lin and others, 2015), and the micro-batch join.
 *
 * Two rows have two chances to meet, one where each is stored, and must take just one. So every task follows the
 * same order, in which only the later row finds the earlier: by time, and within an instant right before left.
 */

import type { SpecOf } from '../../../planner/physical/plan.js';
import { type Batch, NO_ROWS } from '../../batch/batch.js';
import { type Column, layoutOf, pick } from '../../batch/column.js';
import { concat } from '../../batch/merging.js';
import { type FieldNames, fieldsOf } from '../../memory/durable.js';
import { ChainedIndex } from '../../state/chained-index.js';
import { NONE } from '../../state/vectors.js';
import type { Operator, OperatorContext } from '../operator.js';
import { WholeInstants } from '../whole-instants.js';
import { earliest, type Lane } from './lanes.js';
import { Matcher } from './matcher.js';

/** Rows of one side that either probe or are stored. */
interface SideLane extends Lane {
  readonly keys: readonly Column[];
  readonly side: number;
  readonly probes: boolean;
}

export class StoreJoin implements Operator {
  readonly saved: FieldNames = fieldsOf<StoreJoin>()('stores', 'lefts');
  private readonly stores: readonly ChainedIndex[];
  /** The left rows that probe and those that are stored. Both wait until no right row of their instant can follow. */
  private readonly lefts: readonly WholeInstants[];
  private readonly matcher: Matcher;

  constructor(
    private readonly spec: SpecOf<'join'>,
    context: OperatorContext,
  ) {
    this.stores = spec.sides.map((side) => new ChainedIndex(side));
    this.lefts = [0, 1].map(() => new WholeInstants(layoutOf(spec.sides[0].types)));
    this.matcher = new Matcher(spec, context);
  }

  get rowsStored(): number {
    return this.stores[0].size + this.stores[1].size + this.lefts[1].size;
  }

  get pairsTested(): number {
    return this.matcher.pairsTested;
  }

  get sidesStored(): number[] {
    return this.stores.map(({ size }) => size);
  }

  rowsAt(port: number, time: number): Batch {
    return concat(this.stores[port % 2].open.map((link) => link.rowsAt(time)));
  }

  load([, , ...inputs]: readonly Batch[]): void {
    for (const [side, store] of this.stores.entries()) {
      const { size, start, end, weight, columns } = inputs[side];
      const keys = pick(columns, this.spec.sides[side].keys);
      store.read(inputs[side]);
      for (let row = 0; row < size; row++)
        if (!this.matcher.isUnmatchable(keys, row)) store.add(row, start[row], end[row], weight[row]);
    }
  }

  accept([leftProbes, rightProbes, leftStores, rightStores]: readonly Batch[], complete: number): Iterable<Batch> {
    const lefts = [leftProbes, leftStores].map((batch, index) => concat(this.lefts[index].add(batch, complete)));
    return this.join([rightProbes, rightStores], lefts);
  }

  *advance(watermark: number): Iterable<Batch> {
    yield* this.join(
      [NO_ROWS, NO_ROWS],
      this.lefts.map((instants) => concat(instants.close(watermark))),
    );
    for (const store of this.stores) store.expire(watermark);
  }

  /** Each side has its probes and then its stores. */
  private *join(rights: readonly Batch[], lefts: readonly Batch[]): Iterable<Batch> {
    const { matcher, stores } = this;
    const lanesOf = (batches: readonly Batch[], side: number): SideLane[] => {
      stores[side].read(batches[1]);
      const { keys } = this.spec.sides[side];
      return batches.map((batch, index) => ({
        batch,
        keys: pick(batch.columns, keys),
        side,
        probes: index === 0,
        row: 0,
      }));
    };
    const lanes = [...lanesOf(rights, 1), ...lanesOf(lefts, 0)].filter(({ batch }) => batch.size > 0);
    for (let lane = earliest(lanes); lane; lane = earliest(lanes)) {
      const { batch, keys, side } = lane;
      const row = lane.row++;
      if (matcher.isUnmatchable(keys, row)) continue;
      if (lane.probes) this.probe(lane, row);
      else stores[side].add(row, batch.start[row], batch.end[row], batch.weight[row]);
      if (matcher.shouldPause) yield matcher.output.flush();
    }
    yield matcher.output.flush();
  }

  private probe({ batch, keys, side }: SideLane, row: number): void {
    const { matcher } = this;
    const store = this.stores[1 - side];
    const start = batch.start[row];
    store.expire(start);
    for (const link of store.open) {
      const lefts = side === 0 ? batch.columns : link.rows.columns;
      const rights = side === 0 ? link.rows.columns : batch.columns;
      for (let slot = link.first(keys, row); slot !== NONE; slot = link.after(slot)) {
        const end = Math.min(batch.end[row], link.ends.values[slot]);
        const product = batch.weight[row] * link.weights.values[slot];
        const left = side === 0 ? row : slot;
        const right = side === 0 ? slot : row;
        if (end > start && matcher.matches(lefts, left, rights, right, product))
          matcher.emitPair(lefts, left, rights, right, start, end, product);
      }
    }
  }
}
