/**
 * The large arrays of a checkpoint. Each is cut into *blocks*, and a block that an earlier checkpoint has is not written
 * again. The others go straight from the thread that holds them to a new file, a *segment*, which never changes. So what a
 * checkpoint writes follows what has changed, and state that has spilled does not pass through memory on the way.
 */
import { closeSync, openSync, readSync, writeSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';

export const BLOCK_BYTES = 2 ** 16;
/** So much is written or read at a time, and then the thread's other queries have their turn. */
const SLICE_BYTES = 64 * BLOCK_BYTES;
export const SEGMENT_EXTENSION = '.blocks';

export type Place = readonly [segment: string, offset: number, length: number];
export type Block = readonly [hash: bigint, place: Place];

/** How the next checkpoint is to be written. */
export interface BlockOrder {
  readonly directory: string;
  /** What the names of its new segments begin with. */
  readonly name: string;
  /** Unknown to whoever sends the rows, so that they cannot make two blocks with the same hash. */
  readonly seed: bigint;
  readonly known: readonly Block[];
}

let xxhash: typeof import('@node-rs/xxhash') | undefined;

export function hashOf(block: Uint8Array, seed: bigint): bigint {
  xxhash ??= createRequire(import.meta.url)('@node-rs/xxhash') as NonNullable<typeof xxhash>;
  return xxhash.xxh3.xxh128(block, seed);
}

/** For one thread's parts of one checkpoint. */
export class BlockWriter {
  private readonly segment: string;
  private readonly known: Map<bigint, Place>;
  private size = 0;
  private used: Block[] = [];
  private readonly writtenAhead = new WeakMap<ArrayBufferView, Place[]>();

  constructor(
    private readonly order: BlockOrder,
    thread: number | 'main',
  ) {
    this.segment = `${order.name}-${thread}${SEGMENT_EXTENSION}`;
    this.known = new Map(order.known);
  }

  /** Gives where the bytes are, in their order. They are not yet safe from a power cut. */
  write(array: ArrayBufferView): Place[] {
    const places = this.writtenAhead.get(array);
    this.writtenAhead.delete(array);
    return places ?? this.writeBlocks(bytesOf(array), []);
  }

  /** Does the work of the next `write` of it, a slice at a time. It must not change until then. */
  *writeAhead(array: ArrayBufferView): Generator<void> {
    const [bytes, places] = [bytesOf(array), [] as Place[]];
    for (let at = 0; at < bytes.length; at += SLICE_BYTES) {
      this.writeBlocks(bytes.subarray(at, at + SLICE_BYTES), places);
      yield;
    }
    this.writtenAhead.set(array, places);
  }

  /** Those of all that has been written since the last call. */
  takeBlocks(): Block[] {
    return this.used.splice(0);
  }

  private writeBlocks(bytes: Uint8Array, places: Place[]): Place[] {
    let file: number | undefined;
    try {
      for (let at = 0; at < bytes.length; at += BLOCK_BYTES) {
        const block = bytes.subarray(at, at + BLOCK_BYTES);
        const hash = hashOf(block, this.order.seed);
        let place = this.known.get(hash);
        if (!place) {
          file ??= openSync(join(this.order.directory, this.segment), this.size === 0 ? 'w' : 'r+');
          place = this.append(file, block);
          this.known.set(hash, place);
        }
        this.used.push([hash, place]);
        addTo(places, place);
      }
    } finally {
      if (file !== undefined) closeSync(file);
    }
    return places;
  }

  private append(file: number, block: Uint8Array): Place {
    for (let at = 0; at < block.length; ) at += writeSync(file, block, at, block.length - at, this.size + at);
    this.size += block.length;
    return [this.segment, this.size - block.length, block.length];
  }
}

function bytesOf({ buffer, byteOffset, byteLength }: ArrayBufferView): Uint8Array {
  return new Uint8Array(buffer, byteOffset, byteLength);
}

/** Joins a place to the last, if it follows that. */
function addTo(places: Place[], place: Place): void {
  const [segment, offset = 0, length = 0] = places.at(-1) ?? [];
  if (segment === place[0] && offset + length === place[1])
    places[places.length - 1] = [segment, offset, length + place[2]];
  else places.push(place);
}

export interface BlockSource {
  readonly directory?: string;
  allocate(bytes: number): ArrayBuffer;
}

/** It pauses after each slice. */
export function* readBlocks(
  { directory = '' }: BlockSource,
  places: readonly Place[],
  target: Uint8Array,
): Generator<void> {
  const files = new Map<string, number>();
  let filled = 0;
  try {
    for (const [segment, offset, length] of places) {
      const file = files.get(segment) ?? openSync(join(directory, segment), 'r');
      files.set(segment, file);
      for (let at = 0; at < length; ) {
        const piece = target.subarray(filled, filled + Math.min(length - at, SLICE_BYTES));
        const read = readSync(file, piece, 0, piece.length, offset + at);
        if (read === 0) throw new Error(`${segment} ends too soon`);
        [at, filled] = [at + read, filled + read];
        if (filled % SLICE_BYTES < read) yield;
      }
    }
  } finally {
    for (const file of files.values()) closeSync(file);
  }
}
