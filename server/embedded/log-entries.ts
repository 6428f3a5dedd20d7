/** An embedded log as it is stored: a head, and an entry for each write. */
import type { Retention } from '../../planner/logical/catalog.js';
import type { ClockState } from '../../runtime/time/stream-clock.js';
import type { Key, Store } from '../storage/store.js';

/** What an entry takes besides its rows. */
const ENTRY_OVERHEAD = 100;
const MOST_TRIMMED_AT_ONCE = 10_000;

/** `entries`, `rows` and `late` count all that were ever written, and `bytes` the rows that are still held. */
export interface Head {
  readonly entries: number;
  readonly rows: number;
  readonly late: number;
  readonly clock: ClockState;
  readonly firstEntry: number;
  readonly firstRow: number;
  readonly bytes: number;
  /** Stands for `storedAt` in entries that have none. */
  readonly datedFrom?: number;
}

export interface Entry {
  readonly batch?: Uint8Array;
  readonly watermark: number;
  readonly storedAt?: number;
  /** The idempotency key that it was written with. */
  readonly key?: string;
}

export class LogEntries {
  /** What is on disk. */
  head: Head;

  constructor(
    private readonly store: Store,
    private readonly prefix: Key,
    clock: ClockState,
  ) {
    const empty = { entries: 0, rows: 0, late: 0, clock, firstEntry: 0, firstRow: 0, bytes: 0 };
    this.head = (store.get([...prefix, 'head']) as Head | undefined) ?? empty;
  }

  entry(index: number): Entry | undefined {
    return this.store.get([...this.prefix, 'entry', index]) as Entry | undefined;
  }

  receipt(key: string): unknown {
    return this.store.get([...this.prefix, 'receipt', key]);
  }

  async append(entry: Entry, late: number, clock: ClockState, receipt?: unknown): Promise<void> {
    const { prefix, head } = this;
    const grown = {
      entries: head.entries + 1,
      rows: head.rows + rowsOf(entry),
      bytes: head.bytes + (entry.batch?.length ?? 0),
    };
    const put: [Key, unknown][] = [[[...prefix, 'entry', head.entries], entry]];
    if (entry.key !== undefined) put.push([[...prefix, 'receipt', entry.key], receipt]);
    await this.commit({ ...head, ...grown, late: head.late + late, clock }, put, []);
  }

  /** Removes old entries before `needed`, with their receipts. Gives whether more may be due. */
  async trim({ millis = Infinity, bytes: mostBytes = Infinity }: Retention, needed: number): Promise<boolean> {
    const { prefix, head } = this;
    let { firstEntry, firstRow, bytes } = head;
    const erase: Key[] = [];
    const end = Math.min(needed, head.entries, firstEntry + MOST_TRIMMED_AT_ONCE);
    for (; firstEntry < end; firstEntry++) {
      const entry = this.entry(firstEntry);
      const isTooLarge = bytes + ENTRY_OVERHEAD * (head.entries - firstEntry) > mostBytes;
      if (!entry || !(isTooLarge || Date.now() - (entry.storedAt ?? head.datedFrom ?? 0) > millis)) break;
      erase.push([...prefix, 'entry', firstEntry]);
      if (entry.key !== undefined) erase.push([...prefix, 'receipt', entry.key]);
      firstRow += rowsOf(entry);
      bytes -= entry.batch?.length ?? 0;
    }
    if (erase.length > 0) await this.commit({ ...head, firstEntry, firstRow, bytes }, [], erase);
    return firstEntry - head.firstEntry === MOST_TRIMMED_AT_ONCE;
  }

  private async commit(head: Head, put: readonly [Key, unknown][], erase: readonly Key[]): Promise<void> {
    await this.store.write({ put: [...put, [[...this.prefix, 'head'], head]], erase });
    this.head = head;
  }
}

/** A packed batch starts with its number of rows. */
function rowsOf({ batch }: Entry): number {
  return batch ? new DataView(batch.buffer, batch.byteOffset).getInt32(0, true) : 0;
}
