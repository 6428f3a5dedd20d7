/** The compression of Kafka's batches and Avro's blocks. Each library is loaded when it is first needed. */
import { createRequire } from 'node:module';
import { gunzipSync } from 'node:zlib';

const require = createRequire(import.meta.url);
const XERIAL_MAGIC = Buffer.from('\x82SNAPPY\0', 'latin1');
const XERIAL_HEADER_BYTES = 16;

/** Java's Kafka clients write a header and then blocks, each after its length. Others write one bare block. */
export function unsnappy(bytes: Buffer): Buffer {
  const { uncompressSync } = require('snappy') as typeof import('snappy');
  if (!bytes.subarray(0, XERIAL_MAGIC.length).equals(XERIAL_MAGIC)) return uncompressSync(bytes) as Buffer;
  const blocks: Buffer[] = [];
  for (let at = XERIAL_HEADER_BYTES; at < bytes.length; at += 4 + bytes.readUInt32BE(at))
    blocks.push(uncompressSync(bytes.subarray(at + 4, at + 4 + bytes.readUInt32BE(at))) as Buffer);
  return Buffer.concat(blocks);
}

export function unzstd(bytes: Buffer): Buffer {
  const plain = (require('fzstd') as typeof import('fzstd')).decompress(bytes);
  return Buffer.from(plain.buffer, plain.byteOffset, plain.length);
}

const KAFKA_CODECS: readonly ((bytes: Buffer) => Buffer)[] = [
  (bytes) => bytes,
  (bytes) => gunzipSync(bytes),
  unsnappy,
  (bytes) => (require('lz4-napi') as typeof import('lz4-napi')).decompressFrameSync(bytes),
  unzstd,
];

/** `codec` is the number that a Kafka batch's attributes give. */
export function decompress(codec: number, bytes: Buffer): Buffer {
  if (codec >= KAFKA_CODECS.length) throw new Error(`it uses compression type ${codec}, which Weir does not know`);
  return KAFKA_CODECS[codec](bytes);
}
