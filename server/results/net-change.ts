import { type Batch, bytesOf, filled } from '../../runtime/batch/batch.js';
import { layoutOf } from '../../runtime/batch/column.js';
import { concat } from '../../runtime/batch/merging.js';
import { RowBag } from '../../runtime/state/row-bag.js';
import type { Form } from '../catalog/definitions.js';
import type { Collection } from './collection.js';
import { loggedTypes, nettedIn } from './forms.js';

/** Events never cancel out, so no more than this are kept waiting. */
const MOST_EVENT_BYTES = 8 * 1024 * 1024;

/** Periods are counted from the epoch, so that all who ask for the same length can be served together. */
export function endOfPeriod(every: number): number {
  return (Math.floor(Date.now() / every) + 1) * every;
}

/** What some instants add up to, in the columns that are shown. Rows of a relation that came and went are left out. Events all stay. */
export class NetChange {
  private readonly form: Form;
  private readonly bag?: RowBag;
  private readonly events: Batch[] = [];
  private eventBytes = 0;
  private lastTime = -Infinity;

  constructor(
    private readonly result: Collection,
    form: Form,
  ) {
    this.form = { ...form, unshown: [] };
    if (form.kind === 'relation') this.bag = new RowBag(layoutOf(loggedTypes(this.form)));
  }

  get isFull(): boolean {
    return this.eventBytes >= MOST_EVENT_BYTES;
  }

  /** `batch` is whole instants. Throws if it outgrows a result's memory. */
  add(batch: Batch): void {
    const [{ bag }, { size, columns, weight }] = [this, batch];
    if (size === 0) return;
    this.lastTime = batch.lastStart;
    if (bag) {
      for (let row = 0; row < size; row++) bag.add(columns, row, weight[row]);
      this.result.fit([bag]);
    } else {
      this.events.push(batch);
      this.eventBytes += bytesOf(batch);
    }
  }

  /** A relation's changes all have the time of the last, and so lead to its rows at that instant. */
  toBatch(): Batch {
    const rows = this.bag?.toBatch();
    return rows ? nettedIn(this.form, rows.withTimes(filled(rows.size, this.lastTime), 'never')) : concat(this.events);
  }
}
