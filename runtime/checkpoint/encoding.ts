/** Saved state as bytes: V8's own serialization, with each large array in a chunk of its own beside it. */

import { DefaultDeserializer, DefaultSerializer } from 'node:v8';
import { viewOf } from '../memory/arrays.js';
import { BLOCK_BYTES, type BlockSource, type BlockWriter, type Place, readBlocks } from './blocks.js';

export type Chunks = readonly ArrayBuffer[];

const SMALLEST_CHUNK = 16 * 1024;
/** By the number that stands for each. 0 is for an array that is written in place. */
const KINDS = [undefined, Buffer, Uint8Array, Int32Array, Float64Array] as const;
/** Is added to that for an array that is in blocks. */
const IN_BLOCKS = 16;
const [DEEPEST_FIELD, LONGEST_LIST] = [12, 2000];
const NO_BLOCKS: BlockSource = { allocate: (bytes) => new ArrayBuffer(bytes) };

/** Node documents these two methods for subclasses, but its types leave them out. */
interface HostObjects {
  _writeHostObject(view: ArrayBufferView): void;
  _readHostObject(): unknown;
}

function copyOf({ buffer, byteOffset, byteLength }: ArrayBufferView): ArrayBuffer {
  const copy = Buffer.allocUnsafeSlow(byteLength);
  copy.set(new Uint8Array(buffer, byteOffset, byteLength));
  return copy.buffer;
}

/**
 * The chunks share no memory with `state`, except that arrays in `handedOver` become chunks without being copied. With
 * `blocks`, the largest arrays go there, and the chunks only say where they are.
 */
export function encodeState(
  state: unknown,
  handedOver: readonly Uint8Array<ArrayBuffer>[] = [],
  blocks?: BlockWriter,
): Chunks {
  const serializer = new DefaultSerializer() as DefaultSerializer & HostObjects;
  const writeInPlace = serializer._writeHostObject.bind(serializer);
  const owned = new Map<ArrayBufferView, ArrayBuffer>(handedOver.map((bytes) => [bytes, bytes.buffer]));
  const large: ArrayBuffer[] = [];
  serializer._writeHostObject = (view) => {
    const kind = view.byteLength < SMALLEST_CHUNK ? 0 : (KINDS as readonly unknown[]).indexOf(view.constructor);
    if (blocks && kind > 0 && view.byteLength >= BLOCK_BYTES && !owned.has(view)) {
      serializer.writeUint32(IN_BLOCKS + kind);
      const places = JSON.stringify(blocks.write(view));
      writeInPlace(Buffer.from(places));
      return;
    }
    serializer.writeUint32(Math.max(0, kind));
    if (kind > 0) large.push(owned.get(view) ?? copyOf(view));
    else writeInPlace(view);
  };
  serializer.writeHeader();
  serializer.writeValue(state);
  return [copyOf(serializer.releaseBuffer()), ...large];
}

/** The arrays among the fields of a saved state that go to blocks. Those in long lists are not looked for. */
export function largeArraysIn(state: unknown, depth = DEEPEST_FIELD): ArrayBufferView[] {
  if (ArrayBuffer.isView(state))
    return state.byteLength >= BLOCK_BYTES && (KINDS as readonly unknown[]).includes(state.constructor) ? [state] : [];
  if (
    typeof state !== 'object' ||
    state === null ||
    depth === 0 ||
    (Array.isArray(state) && state.length > LONGEST_LIST)
  )
    return [];
  return Object.values(state).flatMap((field) => largeArraysIn(field, depth - 1));
}

/** The result uses the chunks' memory. */
export function decodeState(chunks: Chunks, source: BlockSource = NO_BLOCKS): unknown {
  const decoding = decodeInSlices(chunks, source);
  for (;;) {
    const { done, value } = decoding.next();
    if (done) return value;
  }
}

/** The same, with a pause after each few megabytes that it reads from blocks. */
export function* decodeInSlices(chunks: Chunks, source: BlockSource): Generator<void, unknown> {
  const reads: Generator<void>[] = [];
  const deserializer = new DefaultDeserializer(new Uint8Array(chunks[0])) as DefaultDeserializer & HostObjects;
  const readInPlace = deserializer._readHostObject.bind(deserializer);
  let next = 1;
  deserializer._readHostObject = () => {
    const kind = deserializer.readUint32();
    const type = KINDS[kind % IN_BLOCKS];
    if (!type) return readInPlace();
    const like = type === Buffer ? Buffer.alloc(0) : new (type as typeof Uint8Array)(0);
    if (kind < IN_BLOCKS) return viewOf(like, chunks[next], chunks[next++].byteLength / like.BYTES_PER_ELEMENT);
    const places: Place[] = JSON.parse(String(readInPlace()));
    const bytes = places.reduce((sum, [, , length]) => sum + length, 0);
    const buffer = source.allocate(bytes);
    reads.push(readBlocks(source, places, new Uint8Array(buffer, 0, bytes)));
    return viewOf(like, buffer, bytes / like.BYTES_PER_ELEMENT);
  };
  deserializer.readHeader();
  const state = deserializer.readValue();
  for (const read of reads) yield* read;
  return state;
}
