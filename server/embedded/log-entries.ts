/** An embedded log as it is stored: a head, and an entry for each write. */

import type { Retention, Source } from '../../planner/logical/catalog.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { nulls, storageOf } from '../../runtime/batch/column.js';
import { unpackBytes } from '../../runtime/batch/packing.js';
import { FACTS, factOf } from '../../runtime/time/admission.js';
import type { Key, Store } from '../storage/store.js';
import type { SavedClocks } from './log-clocks.js';

/** What an entry takes besides its rows. */
const ENTRY_OVERHEAD = 100;
const MOST_TRIMMED_AT_ONCE = 10_000;

/** `entries`, `rows` and `late` count all that were ever written, and `bytes` the rows that are still held. */
export interface Head extends SavedClocks {
  readonly entries: number;
  readonly rows: number;
  readonly late: number;
  readonly firstEntry: number;
  readonly firstRow: number;
  readonly bytes: number;
  /** Stands for `storedAt` in entries that have none. */
  readonly datedFrom?: number;
}

export interface Entry {
  readonly batch?: Uint8Array;
  readonly watermark: number;
  /** For patient queries, where that differs. */
  readonly patientWatermark?: number;
  /** Whether the batch has, in place of its ends, the times at which its rows take effect for patient queries. */
  readonly hasPatientTimes?: boolean;
  readonly storedAt?: number;
  /** That of the stream, whose columns the batch has. */
  readonly version?: number;
  /** The idempotency key that it was written with. */
  readonly key?: string;
}

export class LogEntries {
  /** What is on disk. */
  head: Head;

  constructor(
    private readonly store: Store,
    private readonly prefix: Key,
    public versions: readonly Source[],
    clocks: SavedClocks,
  ) {
    const empty = { entries: 0, rows: 0, late: 0, ...clocks, firstEntry: 0, firstRow: 0, bytes: 0 };
    this.head = (store.get([...prefix, 'head']) as Head | undefined) ?? empty;
  }

  entry(index: number): Entry | undefined {
    return this.store.get([...this.prefix, 'entry', index]) as Entry | undefined;
  }

  /** An entry's rows with the columns of this version. One that was not there all the way between the two is NULL. */
  rowsOf({ batch: bytes, version: written = 0 }: Entry, { version = 0, columns }: Source): Batch | undefined {
    const batch = bytes && unpackBytes(bytes);
    if (!batch || written === version) return batch;
    const between = this.versions.slice(Math.min(written, version), Math.max(written, version) + 1);
    const values = columns.map(({ name, type }) => {
      const placeIn = (source: Source): number =>
        source.columns.findIndex(
          (each) => each.name.toLowerCase() === name.toLowerCase() && storageOf(each.type) === storageOf(type),
        );
      const isThroughout = between.every((source) => placeIn(source) >= 0);
      return isThroughout ? batch.columns[placeIn(this.versions[written])] : nulls(storageOf(type), batch.size);
    });
    return batch.withColumns([...values, ...batch.columns.slice(-FACTS.length)]);
  }

  /** The rows of the write that had this offset, if it is still held. */
  batchWith(offset: number, source: Source): Batch | undefined {
    for (let [low, high] = [this.head.firstEntry, this.head.entries]; low < high; ) {
      const middle = Math.floor((low + high) / 2);
      let at = middle;
      while (at < high && !this.entry(at)?.batch) at++;
      const batch = at < high ? this.rowsOf(this.entry(at) as Entry, source) : undefined;
      if (!batch || offset < factOf(batch, 'offset')[0]) high = middle;
      else if (offset >= factOf(batch, 'offset')[0] + batch.size) low = at + 1;
      else return batch;
    }
    return undefined;
  }

  receipt(key: string): unknown {
    return this.store.get([...this.prefix, 'receipt', key]);
  }

  async append(entry: Entry, late: number, clocks: SavedClocks, receipt?: unknown): Promise<void> {
    const { prefix, head } = this;
    const grown = {
      entries: head.entries + 1,
      rows: head.rows + rowsOf(entry),
      bytes: head.bytes + (entry.batch?.length ?? 0),
    };
    const put: [Key, unknown][] = [[[...prefix, 'entry', head.entries], entry]];
    if (entry.key !== undefined) put.push([[...prefix, 'receipt', entry.key], receipt]);
    await this.commit({ ...head, ...grown, late: head.late + late, ...clocks }, put, []);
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
