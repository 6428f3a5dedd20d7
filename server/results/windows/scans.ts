/**
 * Reading a window while it slides (Golab, Bijay and Özsu, 2006). A slide never waits for a reader. A read is a series of
 * steps, each of a sub-window's worth of rows, and what a slide does to it in between depends on its isolation.
 */
import type { Batch } from '../../../runtime/batch/batch.js';
import { BatchBuilder } from '../../../runtime/batch/batch-builder.js';
import { type Column, pick } from '../../../runtime/batch/column.js';
import type { RowBag } from '../../../runtime/state/row-bag.js';
import type { LiveWindow, Watcher } from './live-window.js';
import type { SubWindow } from './sub-windows.js';

const ROWS_PER_STEP = 4096;

export interface Scan {
  /** It has given every row, and they are those of one instant. */
  readonly isCommitted: boolean;
  /** It must begin again. */
  readonly isAborted?: boolean;
  step(): Batch[];
  close(): void;
}

/** For rows that were all found at once. */
export class FinishedScan implements Scan {
  isCommitted = false;

  constructor(private readonly rows: Batch[]) {}

  step(): Batch[] {
    this.isCommitted = true;
    return this.rows;
  }

  close(): void {}
}

/** Gives the rows of some bags as they were when it began. A row that is about to change is copied first. */
export class PinnedScan implements Scan {
  /** For each bag, by id, whether a row has been dealt with. Rows beyond these have come since. */
  private readonly taken: Uint8Array[];
  private readonly copies: BatchBuilder;
  private readonly columns: (readonly Column[])[];
  private bag = 0;
  private next = 0;

  constructor(
    private readonly bags: readonly RowBag[],
    columns: readonly number[],
    private readonly rowsPerStep = ROWS_PER_STEP,
    private readonly onClose?: () => void,
  ) {
    this.taken = bags.map(({ extent }) => new Uint8Array(extent));
    this.columns = bags.map((bag) => pick(bag.columns, columns));
    this.copies = new BatchBuilder(pick(bags[0].layout, columns));
  }

  get isCommitted(): boolean {
    return this.bag === this.bags.length;
  }

  /** Must be called before a row's count changes. */
  take(bag: number, id: number): void {
    const taken = this.taken[bag];
    if (id >= taken.length || taken[id] === 1) return;
    taken[id] = 1;
    const count = this.bags[bag].countOf(id);
    if (count !== 0) this.copies.copy(this.columns[bag], id, 0, Infinity, count);
  }

  step(): Batch[] {
    const { copies, taken } = this;
    for (const enough = copies.size + this.rowsPerStep; !this.isCommitted && copies.size < enough; )
      if (this.next < taken[this.bag].length) this.take(this.bag, this.next++);
      else [this.bag, this.next] = [this.bag + 1, 0];
    if (this.isCommitted) this.close();
    return copies.size > 0 ? [copies.flush()] : [];
  }

  close(): void {
    this.onClose?.();
  }
}

/**
 * Gives the window as it is when the scan commits. It always takes the sub-window with the longest *time to update*,
 * which is the newest that it has not read. It is aborted if one that it has read changes.
 */
export class LatestScan implements Scan, Watcher {
  isCommitted = false;
  isAborted = false;
  /** Oldest first. */
  private unread: SubWindow[] = [];
  private readonly read = new Set<SubWindow>();
  /** The number of the first sub-window that it has not met. */
  private known: number;

  constructor(
    private readonly window: LiveWindow,
    private readonly columns: readonly number[],
  ) {
    const [oldest = window.subWindows.next] = window.subWindows.all.keys();
    this.known = oldest;
    window.watchers.add(this);
  }

  willChange(subWindow: SubWindow): void {
    if (!this.read.has(subWindow)) return;
    this.isAborted = true;
    this.close();
  }

  /** The one that is being filled changes all the time, so it is read in the last step. */
  step(): Batch[] {
    const { all, filling, next } = this.window.subWindows;
    for (const end = filling?.number ?? next; this.known < end; this.known++)
      if (all.has(this.known)) this.unread.push(all.get(this.known) as SubWindow);
    this.unread = this.unread.filter(({ remaining }) => remaining > 0);
    const taken = this.unread.splice(-1);
    this.isCommitted = this.unread.length === 0;
    if (this.isCommitted) this.close();
    if (this.isCommitted && filling) taken.push(filling);
    for (const subWindow of taken) this.read.add(subWindow);
    return taken.map((subWindow) => this.window.rowsAt(subWindow.present(), this.columns));
  }

  close(): void {
    this.window.watchers.delete(this);
  }
}
