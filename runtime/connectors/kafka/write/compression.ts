/** How the batches that Weir writes are compressed. Each library is loaded when it is first needed. */
import { createRequire } from 'node:module';
import { gzipSync } from 'node:zlib';

const require = createRequire(import.meta.url);

export interface Codec {
  /** In a batch's attributes. */
  readonly number: number;
  compress(bytes: Buffer): Buffer;
}

export const CODECS = {
  none: undefined,
  gzip: { number: 1, compress: (bytes) => gzipSync(bytes, { level: 1 }) },
  snappy: { number: 2, compress: (bytes) => (require('snappy') as typeof import('snappy')).compressSync(bytes) },
  lz4: { number: 3, compress: (bytes) => (require('lz4-napi') as typeof import('lz4-napi')).compressFrameSync(bytes) },
} as const satisfies Record<string, Codec | undefined>;
