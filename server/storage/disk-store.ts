import { createReadStream, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { open, type RootDatabase } from 'lmdb';
import { storageFailure, WeirError } from '../weir-error.js';
import { lockDirectory } from './directory-lock.js';
import { DiskFiles } from './disk-files.js';
import { migrate } from './migrations.js';
import type { Key, Snapshot, Store, Writes } from './store.js';

/** Sorts after every number and string. */
const AFTER_ALL = Buffer.from([0xff]);

const READ_BYTES = 4 * 1024 * 1024;

export class DiskStore implements Store {
  private isClosed = false;
  private readonly writing = new Set<Promise<unknown>>();

  private constructor(
    private readonly db: RootDatabase,
    readonly files: DiskFiles,
    private readonly unlock: () => void,
  ) {}

  /** `prepare` brings it up to the present format, unless a backup is to be restored into it. */
  static async open(directory: string, prepare = migrate): Promise<DiskStore> {
    mkdirSync(directory, { recursive: true });
    const unlock = lockDirectory(directory);
    const db = open({
      path: join(directory, 'weir.mdb'),
      encoder: { useRecords: false },
      // With either of these, a commit that fails leaves a promise that nobody handles, or that never settles.
      eventTurnBatching: false,
      overlappingSync: false,
    });
    try {
      const store = new DiskStore(db, new DiskFiles(join(directory, 'checkpoints')), unlock);
      await prepare(store, directory, '--data-dir');
      return store;
    } catch (error) {
      await db.close();
      unlock();
      throw error;
    }
  }

  get(key: Key): unknown {
    return this.opened.get([...key]);
  }

  list(prefix: Key): unknown[] {
    return [...this.opened.getRange(rangeOf(prefix))].map(({ value }) => value);
  }

  async write({ put = [], remove = [], erase = [] }: Writes): Promise<void> {
    const db = this.opened;
    let commit: Promise<void> | undefined;
    try {
      commit = db.childTransaction(() => {
        for (const key of remove.flatMap((prefix) => [...db.getKeys(rangeOf(prefix))])) db.removeSync(key);
        for (const key of erase) db.removeSync([...key]);
        for (const [key, value] of put) db.putSync([...key], value);
      });
      this.writing.add(commit);
      await commit;
    } catch (error) {
      // LMDB gives the cause of a failed commit as a promise of its own, which must not go unhandled.
      const { commitError } = error as { commitError?: Promise<never> };
      throw storageFailure((await commitError?.catch((cause: unknown) => cause)) ?? error);
    } finally {
      if (commit) this.writing.delete(commit);
    }
  }

  async snapshot(): Promise<Snapshot> {
    const { opened: db, files } = this;
    db.resetReadTxn();
    const [transaction, unpin] = [db.useReadTransaction(), files.pin()];
    return {
      // LMDB gives a key of one part as that part.
      entries: () => db.getRange({ transaction }).map(({ key, value }) => [[key].flat() as Key, value] as const),
      file: (name) => createReadStream(join(files.directory, name), { highWaterMark: READ_BYTES }),
      close: () => {
        if (!this.isClosed) transaction.done();
        unpin();
      },
    };
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await Promise.allSettled(this.writing);
    await Promise.all([this.db.close(), this.files.close()]);
    this.unlock();
  }

  /** LMDB accepts a read while it closes, and then throws from a timer, where nothing can catch it. */
  private get opened(): RootDatabase {
    if (this.isClosed) throw new WeirError(503, 'shutting_down', 'The server has shut down.');
    return this.db;
  }
}

export function rangeOf(prefix: Key): { start: (string | number)[]; end: (string | number | Buffer)[] } {
  return { start: [...prefix], end: [...prefix, AFTER_ALL] };
}
