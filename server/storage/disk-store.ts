import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { open, type RootDatabase } from 'lmdb';
import { WeirError } from '../weir-error.js';
import type { Key, Store, Writes } from './store.js';

export const FORMAT_VERSION = 1;

/** Sorts after every number and string. */
const AFTER_ALL = Buffer.from([0xff]);

export class DiskStore implements Store {
  private constructor(
    private readonly db: RootDatabase,
    private readonly lockPath: string,
  ) {}

  static async open(directory: string): Promise<DiskStore> {
    mkdirSync(directory, { recursive: true });
    const lockPath = join(directory, 'weir.pid');
    takeLock(lockPath, directory);
    const store = new DiskStore(open({ path: join(directory, 'weir.mdb'), encoder: { useRecords: false } }), lockPath);
    const version = store.get(['format']);
    if (version === undefined) await store.write({ put: [[['format'], FORMAT_VERSION]] });
    else if (version !== FORMAT_VERSION) {
      await store.close();
      const message = `${directory} has data format ${version}, and this Weir reads format ${FORMAT_VERSION}.`;
      throw new WeirError(
        500,
        'newer_format',
        message,
        'Upgrade Weir, or choose another --data-dir. Nothing was changed.',
      );
    }
    return store;
  }

  get(key: Key): unknown {
    return this.db.get([...key]);
  }

  list(prefix: Key): unknown[] {
    return [...this.db.getRange(rangeOf(prefix))].map(({ value }) => value);
  }

  async write({ put = [], remove = [] }: Writes): Promise<void> {
    const { db } = this;
    try {
      await db.childTransaction(() => {
        for (const key of remove.flatMap((prefix) => [...db.getKeys(rangeOf(prefix))])) db.removeSync(key);
        for (const [key, value] of put) db.putSync([...key], value);
      });
      await db.flushed;
    } catch (error) {
      throw new WeirError(
        507,
        'storage_failed',
        `The data directory cannot be written: ${(error as Error).message}`,
        'Free some disk space, and try again.',
      );
    }
  }

  async close(): Promise<void> {
    await this.db.close();
    rmSync(this.lockPath, { force: true });
  }
}

function rangeOf(prefix: Key): { start: (string | number)[]; end: (string | number | Buffer)[] } {
  return { start: [...prefix], end: [...prefix, AFTER_ALL] };
}

function takeLock(path: string, directory: string): void {
  try {
    writeFileSync(path, String(process.pid), { flag: 'wx' });
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'EEXIST') throw error;
    const owner = Number(readFileSync(path, 'utf8'));
    if (owner !== process.pid && isRunning(owner)) {
      const hint = `Stop it, or choose another --data-dir. If that process is not Weir, delete ${path}.`;
      throw new WeirError(500, 'directory_in_use', `Another server, process ${owner}, is using ${directory}.`, hint);
    }
    writeFileSync(path, String(process.pid));
  }
}

function isRunning(pid: number): boolean {
  try {
    // Signal 0 only asks.
    return pid > 0 && process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EPERM';
  }
}
