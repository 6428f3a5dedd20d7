/** Writing to a stream or table by its name, as INSERT, REST and the library do. */
import type { Source } from '../../planner/physical/plan.js';
import { suggest } from '../../planner/sql/suggest.js';
import type { Records } from '../../runtime/formats/records.js';
import { reasonOf } from '../../runtime/values/row-error.js';
import { parseTimestamp } from '../../runtime/values/timestamps.js';
import type { SourceEntry } from '../catalog/catalog.js';
import type { Receipt } from '../client/types.js';
import type { EmbeddedLog } from '../embedded/embedded-log.js';
import type { Entries, Entry } from '../service/entries.js';
import { WeirError } from '../weir-error.js';

export type EmbeddedEntry = SourceEntry & { readonly log: EmbeddedLog };

export const ONLY_EMBEDDED = 'Only a stream or table without a connector can be written to.';

export function isEmbedded(entry: Entry): entry is EmbeddedEntry {
  return entry.kind === 'source' && entry.log !== undefined;
}

export function findStream(catalog: Entries, name: string): Entry {
  const entry = catalog.get(name);
  if (entry) return entry;
  const hint = suggest(name, catalog.names(), 'GET /v1/streams lists them.');
  throw new WeirError(404, 'not_found', `There is no stream or table "${name}".`, hint);
}

export function findEmbedded(catalog: Entries, name: string): EmbeddedEntry {
  const entry = findStream(catalog, name);
  if (isEmbedded(entry)) return entry;
  const origin = entry.kind === 'query' ? 'a query' : entry.source.connector.kind === 'file' ? 'a file' : 'Kafka';
  throw new WeirError(409, 'not_embedded', `${entry.name} gets its rows from ${origin}.`, ONLY_EMBEDDED);
}

/** `source` is the version whose columns they have. A `key` that was used before by the same kind of `writer` stores nothing. */
export async function storeRecords(
  entry: EmbeddedEntry,
  source: Source,
  parts: readonly Records[],
  key?: string,
  writer: 'request' | 'script' = 'request',
): Promise<Receipt> {
  const { accepted, late, rejects, isRepeat } = await entry.log.append(parts, key && `${writer} ${key}`, source);
  if (!isRepeat) entry.rejects.add(rejects);
  return {
    accepted,
    late,
    rejected: rejects.map(({ offset = 0, line, message }) => ({ index: offset, message, line })),
  };
}

export function promiseWatermark({ name, source, log }: EmbeddedEntry, time: number): Promise<number> {
  if (source.kind === 'stream' || source.timeColumn !== undefined) return log.promise(time);
  const message = `${name} has no time column, so it has no watermark.`;
  throw new WeirError(409, 'no_watermark', message, 'Queries never wait for it.');
}

export function timeFrom(value: string | number, name: string): number {
  try {
    return parseTimestamp(String(value).trim());
  } catch (error) {
    const hint = 'Give epoch milliseconds, or a time like 2024-03-01T12:00:00Z.';
    throw new WeirError(400, 'invalid_request', `${name}: ${reasonOf(error).split(';')[0]}.`, hint);
  }
}
