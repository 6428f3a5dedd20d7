/**
 * A backup as one file: a line that says what it is, and then records, each after its length and its checksum.
 *
 * The entries of the store come first, then the files, and last a record that ends it. So a backup that was cut off is known.
 */
import { open } from 'node:fs/promises';
import { deserialize, serialize } from 'node:v8';
import { crc32c } from '@node-rs/crc32';
import type { Key } from '../storage/store.js';
import { WeirError } from '../weir-error.js';

export const ARCHIVE_NAME = 'weir.backup';
export const HEADING = Buffer.from('Weir backup 1\n');

const PREFIX_BYTES = 8;

export interface Summary {
  /** That of what the store has. */
  readonly format: number;
  readonly takenAt: number;
  readonly definitions: number;
  /** The names of the streams, tables and sinks that have files. */
  readonly withFiles: readonly string[];
}

export type ArchiveRecord =
  | { readonly kind: 'entry'; readonly key: Key; readonly value: unknown }
  /** It follows the file's earlier bytes, if any. */
  | { readonly kind: 'bytes'; readonly file: string; readonly bytes: Uint8Array }
  | ({ readonly kind: 'end' } & Summary);

export function encodeRecord(record: ArchiveRecord): Buffer {
  const [prefix, body] = [Buffer.alloc(PREFIX_BYTES), serialize(record)];
  prefix.writeUInt32BE(body.length);
  prefix.writeUInt32BE(crc32c(body), 4);
  return Buffer.concat([prefix, body]);
}

/** Throws where it is damaged, or ends too soon. */
export async function* recordsIn(path: string): AsyncGenerator<ArchiveRecord> {
  const damaged = (reason: string): WeirError =>
    new WeirError(400, 'damaged_backup', `${path} ${reason}.`, 'Use another backup. Nothing was changed.');
  const file = await open(path, 'r');
  try {
    const { size } = await file.stat();
    let position = 0;
    const next = async (length: number): Promise<Buffer> => {
      if (position + length > size) throw damaged('ends too soon');
      const bytes = Buffer.allocUnsafeSlow(length);
      await file.read(bytes, 0, length, position);
      position += length;
      return bytes;
    };
    if (!(await next(HEADING.length)).equals(HEADING)) throw damaged('is no backup that this Weir can read');
    for (let isOver = false; !isOver; ) {
      const prefix = await next(PREFIX_BYTES);
      const body = await next(prefix.readUInt32BE());
      if (body.length === 0 || crc32c(body) !== prefix.readUInt32BE(4))
        throw damaged(`is damaged before byte ${position}`);
      const record = deserialize(body) as ArchiveRecord;
      isOver = record.kind === 'end';
      yield record;
    }
  } finally {
    await file.close();
  }
}

/** It reads and checks the whole. */
export async function summaryOf(path: string): Promise<Summary> {
  let last: ArchiveRecord | undefined;
  for await (const record of recordsIn(path)) last = record;
  return last as Summary;
}
