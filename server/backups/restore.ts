/** Fills an empty store from a backup. */
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { serialize } from 'node:v8';
import { type Index, withoutSegments } from '../graphs/checkpoints.js';
import { DiskFiles, syncDirectory, withFile } from '../storage/disk-files.js';
import { FORMAT_VERSION, RESTORING } from '../storage/migrations.js';
import type { Key, Store } from '../storage/store.js';
import { WeirError } from '../weir-error.js';
import { recordsIn, type Summary } from './archive.js';

const BYTES_PER_WRITE = 8 * 1024 * 1024;

export function checkFormat({ format }: Summary): void {
  if (format <= FORMAT_VERSION) return;
  const message = `The backup has data format ${format}, and this Weir reads format ${FORMAT_VERSION}.`;
  throw new WeirError(400, 'newer_format', message, 'Upgrade Weir. Nothing was changed.');
}

/** What an earlier try has left does not count. */
export function checkUnused(store: Pick<Store, 'get' | 'list'>, place: string, flag: string): void {
  if (store.get(RESTORING) || store.list(['definition']).length === 0) return;
  throw new WeirError(
    409,
    'not_empty',
    `${place} already has streams or queries.`,
    `Choose another ${flag}. Nothing was changed.`,
  );
}

/** The archive at `path` has been checked. No server starts on the store until this has ended. */
export async function restore(path: string, store: Store): Promise<void> {
  const snapshot = await store.snapshot();
  const erase = Array.from(snapshot.entries(), ([key]) => key);
  snapshot.close();
  await store.write({ erase, put: [[RESTORING, true]] });
  for (const name of store.files.names()) await store.files.remove(name);
  // A store without a disk takes each file whole, and no segments.
  const directory = store.files.directory ?? (await mkdtemp(join(tmpdir(), 'weir-restore-')));
  try {
    const indexes = await unpack(path, store, directory);
    for (const [key, index] of indexes) {
      const own = store.files.directory
        ? index
        : await withoutSegments(key[1] as string, index, new DiskFiles(directory), store.files);
      await store.write({ put: [[key, own]] });
    }
    await store.write({ erase: [RESTORING] });
  } finally {
    if (!store.files.directory) await rm(directory, { recursive: true });
  }
}

/** Gives the lists of checkpoints, which it has not stored. */
async function unpack(path: string, store: Store, directory: string): Promise<[Key, Index][]> {
  const [indexes, put, files] = [[] as [Key, Index][], [] as [Key, unknown][], new Set<string>()];
  let bytes = 0;
  for await (const record of recordsIn(path)) {
    if (record.kind === 'bytes') {
      const name = join(directory, basename(record.file));
      files.add(name);
      await withFile(name, 'a', (file) => file.appendFile(record.bytes));
    } else if (record.kind === 'entry') {
      const { key, value } = record;
      if (key[0] === 'query' && key[2] === 'checkpoints') indexes.push([key, value as Index]);
      else put.push([key, value]);
      bytes += serialize(value).length;
    }
    if (bytes < BYTES_PER_WRITE && record.kind !== 'end') continue;
    await store.write({ put: put.splice(0) });
    bytes = 0;
  }
  for (const name of files) await withFile(name, 'r+', (file) => file.datasync());
  await syncDirectory(directory);
  return indexes;
}
