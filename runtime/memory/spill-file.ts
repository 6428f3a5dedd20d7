/**
 * How state outgrows memory.
 *
 * All state is in typed arrays. One that spills is copied to a stretch of a file, and replaced by a view of that stretch,
 * which is mapped into memory. Operators go on as before, with the same code. The kernel keeps the pages that are in use,
 * writes the coldest out when it needs the room, and reads them back when they are touched.
 *
 * The file is only ever scratch, since recovery starts from a checkpoint. So nothing depends on when its pages are written,
 * and it has no name, which lets the kernel free it however the process ends.
 */
import { randomBytes } from 'node:crypto';
import { closeSync, openSync, unlinkSync } from 'node:fs';
import { join } from 'node:path';
import { QueryFailure } from '../query-failure.js';
import { system } from './system.js';

/** A stretch is a power of two, and at least so many times what is asked for. Its array then grows without a copy. */
const ROOM_TO_GROW = 4;
/** A page, and the largest buffer. */
const [SHORTEST, LONGEST] = [2 ** 12, 2 ** 32];
/** Stretches are cut from mappings of at least this length, since a process may have only some 65,000 of those. */
const MAPPED_AT_ONCE = 2 ** 30;

export interface Stretch {
  readonly file: SpillFile;
  readonly offset: number;
  readonly length: number;
  readonly address: number;
}

const stretches = new WeakMap<ArrayBufferLike, Stretch>();
/** Batches may share a spilled column's text, so only the collector knows when nothing reads a stretch any more. */
const unreachable = new FinalizationRegistry<Stretch>((stretch) => stretch.file.release(stretch));
/** Whether any array of this thread ever has. */
let hasSpilled = false;

/** Nothing for an array that is in memory. */
export function stretchOf(array: ArrayBufferView): Stretch | undefined {
  return hasSpilled ? stretches.get(array.buffer) : undefined;
}

export function openNameless(directory: string): number {
  const path = join(directory, `weir-spill-${randomBytes(8).toString('hex')}`);
  const descriptor = openSync(path, 'wx+', 0o600);
  unlinkSync(path);
  return descriptor;
}

/** For one thread. */
export class SpillFile {
  /** Why `offer` last gave nothing. That stops a query only once it no longer fits in memory. */
  problem?: unknown;
  private readonly mappings: Stretch[] = [];
  /** What has not been cut from the last of them. */
  private rest = 0;
  private inUse = 0;
  private descriptor?: number;
  /** By their length. */
  private readonly free = new Map<number, Stretch[]>();

  /** `open` is called when the first array spills. */
  constructor(private open: (() => number) | undefined) {}

  /** Its first `bytes` are zero, and only they may be used. */
  allocate(bytes: number): ArrayBuffer {
    if (bytes > LONGEST) throw new RangeError('one column of its state is over 4 GB');
    const length = Math.min(LONGEST, Math.max(SHORTEST, 2 ** Math.ceil(Math.log2(ROOM_TO_GROW * bytes))));
    const stretch = this.free.get(length)?.pop() ?? this.cut(length);
    const buffer = system().view(stretch.address, length);
    this.inUse++;
    stretches.set(buffer, stretch);
    hasSpilled = true;
    unreachable.register(buffer, stretch);
    this.extend(stretch, bytes);
    return buffer;
  }

  /** For an array that could as well be in memory. */
  offer(bytes: number): ArrayBuffer | undefined {
    try {
      this.problem = undefined;
      return this.allocate(bytes);
    } catch (error) {
      this.problem = error;
      return undefined;
    }
  }

  /** Its first `bytes` may now be used. */
  extend({ offset }: Stretch, bytes: number): void {
    this.attempt((descriptor) => system().reserve(descriptor, offset, Math.max(1, bytes)));
  }

  /** The arrays stay valid for as long as anything has them. */
  close(): void {
    if (this.descriptor !== undefined && this.open) closeSync(this.descriptor);
    // Every stretch keeps this file alive. Through `open` it might keep its own array alive, and so never be freed.
    this.open = undefined;
    this.unmapIfUnused();
  }

  private cut(length: number): Stretch {
    if (this.rest < length) {
      const { offset: from = 0, length: before = 0 } = this.mappings.at(-1) ?? {};
      const [offset, whole] = [from + before, Math.max(length, MAPPED_AT_ONCE)];
      const address = this.attempt((descriptor) => system().map(descriptor, offset, whole));
      this.mappings.push({ file: this, offset, length: whole, address });
      this.rest = whole;
    }
    const last = this.mappings[this.mappings.length - 1];
    const at = last.length - this.rest;
    this.rest -= length;
    return { file: this, offset: last.offset + at, length, address: last.address + at };
  }

  private unmapIfUnused(): void {
    if (this.open || this.inUse > 0) return;
    for (const { address, length } of this.mappings.splice(0)) system().unmap(address, length);
    [this.rest, this.descriptor] = [0, undefined];
    this.free.clear();
  }

  private attempt<Result>(work: (descriptor: number) => Result): Result {
    try {
      if (!this.open) throw new Error('Weir is closing');
      this.descriptor ??= this.open();
      return work(this.descriptor);
    } catch (error) {
      const { code, message } = error as NodeJS.ErrnoException;
      const cause = code === 'ENOSPC' || code === 'EDQUOT' ? 'the disk is full' : message;
      throw new QueryFailure(
        'out_of_disk',
        `The query's state outgrew its memory, and could not go to disk: ${cause}. Free some room, choose another --spill-dir, or raise --memory-limit.`,
      );
    }
  }

  /** Once nothing can reach its buffer. */
  release(stretch: Stretch): void {
    const { offset, length } = stretch;
    this.inUse--;
    this.unmapIfUnused();
    if (!this.open) return;
    try {
      this.attempt((descriptor) => system().discard(descriptor, offset, length));
      if (!this.free.get(length)?.push(stretch)) this.free.set(length, [stretch]);
    } catch {
      // A stretch that could not be emptied is not used again.
    }
  }
}
