import { setImmediate } from 'node:timers/promises';
import { type Batch, filled } from '../../runtime/batch/batch.js';
import { layoutOf } from '../../runtime/batch/column.js';
import { RowBag } from '../../runtime/state/row-bag.js';
import { NONE } from '../../runtime/state/vectors.js';
import type { Collection } from './collection.js';
import { loggedTypes } from './forms.js';
import { PinnedScan, type Scan } from './windows/scans.js';

const BYTES_PER_STEP = 1024 * 1024;

/** The changes of a relation after some instant, netted, by which rows that are read now are taken back to it. */
export class LaterChanges {
  /** The columns that rows must have: those of the log. */
  readonly columns: readonly number[];
  private readonly bag: RowBag;

  constructor(
    private readonly result: Collection,
    private through: number,
  ) {
    const types = loggedTypes(result.plan);
    this.columns = [...types.keys()];
    this.bag = new RowBag(layoutOf(types));
  }

  /** Takes in about so many bytes of the log, and gives whether that brought it to the end. */
  extend(mostBytes = Infinity): boolean {
    const { result, bag } = this;
    for (const piece of result.changes.read(this.through, Infinity, mostBytes)) {
      const { size, columns, weight } = result.forms.pieceAt(piece);
      for (let row = 0; row < size; row++) bag.add(columns, row, weight[row]);
      this.through = piece.lastStart;
    }
    result.fit([bag]);
    return this.through >= result.changes.lastTime;
  }

  /** The earlier rows, from a scan of those that there were at the last `extend`. A batch may be empty. */
  *applyTo(present: Scan): Generator<Batch> {
    while (!present.isCommitted) for (const batch of present.step()) yield this.undone(batch);
    // What is left are the copies that have gone since.
    for (const rest = new PinnedScan([this.bag], this.columns); !rest.isCommitted; )
      for (const batch of rest.step())
        yield batch.withWeights(batch.weight.subarray(0, batch.size).map((weight) => -weight));
  }

  /** Without the copies that have come since. */
  private undone(batch: Batch): Batch {
    const { bag } = this;
    const weights = batch.weight.subarray(0, batch.size).map((weight, row) => {
      const id = bag.idOf(batch.columns, row);
      const newer = id === NONE ? 0 : Math.min(weight, Math.max(0, bag.countOf(id)));
      if (newer > 0) bag.change(id, -newer);
      return weight - newer;
    });
    return batch.withWeights(weights).filter((row) => weights[row] > 0);
  }
}

/** A relation's rows at an instant that it has passed, as changes at that instant. The relation runs on meanwhile. */
export class PastRows implements Iterable<Batch> {
  private constructor(
    private readonly scan: Scan,
    private readonly later: LaterChanges,
    private readonly time: number,
    /** An instant at which the result had the form that these rows have. */
    readonly formTime: number,
  ) {}

  /** The caller must hold the log from `time`. Gives nothing if that hold is lost. */
  static async open(result: Collection, time: number): Promise<PastRows | undefined> {
    const { forms } = result;
    const later = new LaterChanges(result, time);
    const isHeld = (): boolean => result.changes.droppedThrough <= time;
    while (isHeld() && !later.extend(BYTES_PER_STEP)) {
      await setImmediate();
      if (result.forms !== forms) return PastRows.open(result, time);
    }
    return isHeld()
      ? new PastRows(result.rows.pin(later.columns), later, time, Math.max(time, forms.since))
      : undefined;
  }

  /** Only once. No batch is empty. */
  *[Symbol.iterator](): Generator<Batch> {
    for (const batch of this.later.applyTo(this.scan))
      if (batch.size > 0) yield batch.withTimes(filled(batch.size, this.time), 'never');
  }

  close(): void {
    this.scan.close();
  }
}
