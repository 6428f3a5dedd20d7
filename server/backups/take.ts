/** Copies a running server. The store at any one moment is what a crash would leave, and Weir goes on from that exactly. */
import type { Definition } from '../catalog/definitions.js';
import { filesOf, type Index, withLatestOnly } from '../graphs/checkpoints.js';
import type { Service } from '../service/service.js';
import { FORMAT_VERSION } from '../storage/migrations.js';
import { encodeRecord, HEADING } from './archive.js';

const MOST_PER_RECORD = 4 * 1024 * 1024;

/** Gives the bytes of the archive. Each query first writes a savepoint, so that little is left to replay. */
export async function* takeBackup(service: Service): AsyncGenerator<Uint8Array> {
  yield HEADING;
  for (const { supervisor } of service.sharer.graphs.all) await supervisor.savepoint();
  const [snapshot, takenAt] = [await service.options.store.snapshot(), Date.now()];
  try {
    const [files, definitions] = [new Set<string>(), [] as Definition[]];
    const journals = new Map<unknown, number>();
    for (const [key, stored] of snapshot.entries()) {
      const [first, id, part, generation] = key;
      const index = first === 'query' && part === 'checkpoints' ? withLatestOnly(stored as Index) : undefined;
      if (index) journals.set(id, index.journalFrom);
      for (const name of index ? filesOf(id as string, index) : []) files.add(name);
      if (first === 'definition') definitions.push(stored as Definition);
      const isOutdated = first === 'query' && part === 'decisions' && (generation as number) < (journals.get(id) ?? 0);
      if (!isOutdated) yield encodeRecord({ kind: 'entry', key, value: index ?? stored });
    }
    for (const file of files)
      for await (const chunk of snapshot.file(file))
        for (let at = 0; at < chunk.length; at += MOST_PER_RECORD)
          yield encodeRecord({ kind: 'bytes', file, bytes: chunk.subarray(at, at + MOST_PER_RECORD) });
    const withFiles = definitions.flatMap(({ path, name }) => (path ? (name ?? path) : []));
    yield encodeRecord({ kind: 'end', format: FORMAT_VERSION, takenAt, definitions: definitions.length, withFiles });
  } finally {
    snapshot.close();
  }
}
