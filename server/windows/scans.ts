/**
 * Reading a window while it slides (Golab, Bijay and Özsu, 2006). A slide never waits for a reader. A read is a series of
 * steps, each of one sub-window, and what a slide does to it in between depends on its isolation.
 */
import type { Batch } from '../../runtime/batch/batch.js';
import type { LiveWindow, Watcher } from './live-window.js';
import type { SubWindow } from './sub-windows.js';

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

/** Gives the window as it was when the scan began. A sub-window that is about to change is read first. */
class PinnedScan implements Scan, Watcher {
  /** Oldest first, since those are the next to change. */
  private readonly unread: Set<SubWindow>;
  private readonly copied: Batch[] = [];

  constructor(
    private readonly window: LiveWindow,
    private readonly columns: readonly number[],
  ) {
    this.unread = new Set(window.subWindows.all.values());
    window.watchers.add(this);
  }

  get isCommitted(): boolean {
    return this.unread.size + this.copied.length === 0;
  }

  willChange(subWindow: SubWindow): void {
    if (this.unread.delete(subWindow)) this.copied.push(this.window.rowsAt(subWindow.present(), this.columns));
  }

  step(): Batch[] {
    const [oldest] = this.unread;
    if (this.copied.length === 0 && oldest) this.willChange(oldest);
    return this.copied.splice(0, 1);
  }

  close(): void {
    this.window.watchers.delete(this);
  }
}

/** Gives all the partitions of a result as they were when it began. */
export class PinnedScans implements Scan {
  private readonly scans: readonly PinnedScan[];

  constructor(windows: readonly LiveWindow[], columns: readonly number[]) {
    this.scans = windows.map((window) => new PinnedScan(window, columns));
  }

  get isCommitted(): boolean {
    return this.scans.every(({ isCommitted }) => isCommitted);
  }

  step(): Batch[] {
    return this.scans.find(({ isCommitted }) => !isCommitted)?.step() ?? [];
  }

  close(): void {
    for (const scan of this.scans) scan.close();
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
