/**
 * One node's copy of a cluster's compacted topics. Every node keeps one up to date, so that any can take over at once.
 *
 * A record's key is that of the store, and then the number of a part, since a value may be larger than a record can be. The
 * first part begins with how many there are.
 */

import { randomBytes } from 'node:crypto';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { deserialize } from 'node:v8';
import { type Database, open, type RootDatabase } from 'lmdb';
import { Tail } from '../../runtime/cluster/tail.js';
import { type ClusterTopics, STORED, type Stored } from '../../runtime/cluster/topics.js';
import { rangeOf } from '../storage/disk-store.js';
import type { Key, Snapshot } from '../storage/store.js';
import { isOfFile, piecesOfFile } from '../storage/stored-files.js';

export const COUNT_BYTES = 4;

export function topicFor([first]: Key): Stored {
  return first === 'log'
    ? 'streams'
    : first === 'definition' || first === 'script' || first === 'format'
      ? 'catalog'
      : 'state';
}

export class Replica {
  private readonly root: RootDatabase;
  private readonly copies = new Map<Stored, { readonly records: Database<Buffer>; readonly tail: Tail }>();

  /** Its file in `directory` has no name, and goes with the process. */
  constructor(topics: ClusterTopics, directory: string, failed: (error: Error) => void) {
    const path = join(directory, `weir-replica-${randomBytes(8).toString('hex')}.mdb`);
    this.root = open({ path, noSync: true });
    if (process.platform !== 'win32') for (const name of [path, `${path}-lock`]) rmSync(name);
    for (const kind of STORED) {
      const records = this.root.openDB<Buffer>({ name: kind, encoding: 'binary' });
      const tail = new Tail(topics.settings, topics.stored(kind), {
        take: (fresh) =>
          records.transactionSync(() => {
            for (const { key, value } of fresh)
              if (value) records.putSync(JSON.parse(String(key)), value);
              else records.removeSync(JSON.parse(String(key)));
          }),
        missed: () => records.clearSync(),
        failed,
      });
      this.copies.set(kind, { records, tail });
    }
  }

  get(key: Key): unknown {
    const parts = Array.from(
      { length: this.partsOf(key) },
      (_, part) => this.recordsOf(key).get([...key, part]) as Buffer,
    );
    return parts.length > 0 ? deserialize(Buffer.concat(parts).subarray(COUNT_BYTES)) : undefined;
  }

  partsOf(key: Key): number {
    return (
      this.recordsOf(key)
        .getBinaryFast([...key, 0])
        ?.readUInt32BE() ?? 0
    );
  }

  keysUnder(prefix: Key): Key[] {
    const keys = [...this.recordsOf(prefix).getKeys(rangeOf(prefix))] as (string | number)[][];
    return keys.flatMap((key) => (key.length > prefix.length && key.at(-1) === 0 ? [key.slice(0, -1)] : []));
  }

  /** It is consistent only if no write is on its way. Files are among its entries, as `StoredFiles` has them. */
  snapshot(): Snapshot {
    this.root.resetReadTxn();
    const transaction = this.root.useReadTransaction();
    const dbs = [...this.copies.values()].map(({ records }) => records);
    const valueAt = (key: Key): unknown => {
      const part = (at: number): Buffer => this.recordsOf(key).get([...key, at], { transaction }) as Buffer;
      const parts = Array.from({ length: part(0)?.readUInt32BE() ?? 0 }, (_, at) => part(at));
      return parts.length > 0 ? deserialize(Buffer.concat(parts).subarray(COUNT_BYTES)) : undefined;
    };
    return {
      *entries() {
        for (const records of dbs)
          for (const whole of records.getKeys({ transaction }) as Iterable<(string | number)[]>) {
            const key = whole.slice(0, -1);
            if (whole.at(-1) === 0 && !isOfFile(key)) yield [key, valueAt(key)] as const;
          }
      },
      file: (name) => piecesOfFile(name, valueAt),
      close: () => transaction.done(),
    };
  }

  async passes(kind: Stored, offset: number, signal: AbortSignal): Promise<void> {
    await this.copies.get(kind)?.tail.passes(offset, signal);
  }

  close(): Promise<void> {
    for (const { tail } of this.copies.values()) tail.close();
    return this.root.close();
  }

  private recordsOf(key: Key): Database<Buffer> {
    return this.copies.get(topicFor(key))?.records as Database<Buffer>;
  }
}
