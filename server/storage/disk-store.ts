import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { open, type RootDatabase } from 'lmdb';
import { storageFailure } from '../weir-error.js';
import { lockDirectory } from './directory-lock.js';
import { DiskFiles } from './disk-files.js';
import { migrate } from './migrations.js';
import type { Key, Store, Writes } from './store.js';

/** Sorts after every number and string. */
const AFTER_ALL = Buffer.from([0xff]);

export class DiskStore implements Store {
  private constructor(
    private readonly db: RootDatabase,
    readonly files: DiskFiles,
    private readonly unlock: () => void,
  ) {}

  static async open(directory: string): Promise<DiskStore> {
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
      await migrate(store, directory, '--data-dir');
      return store;
    } catch (error) {
      await db.close();
      unlock();
      throw error;
    }
  }

  get(key: Key): unknown {
    return this.db.get([...key]);
  }

  list(prefix: Key): unknown[] {
    return [...this.db.getRange(rangeOf(prefix))].map(({ value }) => value);
  }

  async write({ put = [], remove = [], erase = [] }: Writes): Promise<void> {
    const { db } = this;
    try {
      await db.childTransaction(() => {
        for (const key of remove.flatMap((prefix) => [...db.getKeys(rangeOf(prefix))])) db.removeSync(key);
        for (const key of erase) db.removeSync([...key]);
        for (const [key, value] of put) db.putSync([...key], value);
      });
    } catch (error) {
      // LMDB gives the cause of a failed commit as a promise of its own, which must not go unhandled.
      const { commitError } = error as { commitError?: Promise<never> };
      throw storageFailure((await commitError?.catch((cause: unknown) => cause)) ?? error);
    }
  }

  async close(): Promise<void> {
    await Promise.all([this.db.close(), this.files.close()]);
    this.unlock();
  }
}

export function rangeOf(prefix: Key): { start: (string | number)[]; end: (string | number | Buffer)[] } {
  return { start: [...prefix], end: [...prefix, AFTER_ALL] };
}
