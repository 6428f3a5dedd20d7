/**
 * The segments of one query's checkpoints. `runtime/checkpoint/blocks.ts` says what they are.
 *
 * A checkpoint builds on the one before the last, which it replaces. So the two that are kept have no segment in common,
 * and a damaged file costs only one of them.
 */

import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { groupedBy } from '../../planner/grouped-by.js';
import {
  BLOCK_BYTES,
  type Block,
  type BlockOrder,
  hashOf,
  SEGMENT_EXTENSION,
} from '../../runtime/checkpoint/blocks.js';
import { withFile } from '../storage/disk-files.js';

/** Beyond this many, a segment is written again together with the newer ones, unless it is larger than they all are. */
const MANY = 32;

export type Segment = readonly [name: string, bytes: number];

/** What one checkpoint has in segments. */
export interface Inventory {
  readonly seed: bigint;
  readonly blocks: readonly Block[];
  /** Oldest first. */
  readonly segments: readonly Segment[];
}

export function isSegmentOf(id: string, name: string): boolean {
  return name.startsWith(`${id}-`) && name.endsWith(SEGMENT_EXTENSION);
}

/** Without a `base`, everything is written. A segment that is mostly no longer needed is not built on, and so goes. */
export function orderFor(id: string, directory: string, base?: Inventory): BlockOrder {
  const { seed = randomBytes(8).readBigUInt64LE(), blocks = [], segments = [] } = base ?? {};
  const needed = neededIn(blocks);
  const staying = new Set<string>();
  let newer = 0;
  for (const [name, bytes] of segments.toReversed()) {
    const own = needed.get(name) ?? 0;
    if (2 * own >= bytes && (segments.length <= MANY || own > newer)) staying.add(name);
    newer += own;
  }
  const known = blocks.filter(([, [segment]]) => staying.has(segment));
  return { directory, name: `${id}-${randomBytes(6).toString('hex')}`, seed, known };
}

/** Resolves once its new segments are safe on disk. */
export async function inventoryOf(order: BlockOrder, used: readonly Block[], base?: Inventory): Promise<Inventory> {
  const blocks = [...new Map(used.map((block) => [`${block[1][0]} ${block[1][1]}`, block])).values()];
  const needed = neededIn(blocks);
  const segments = base?.segments.filter(([name]) => needed.has(name)) ?? [];
  for (const name of [...needed.keys()].filter((each) => each.startsWith(order.name)))
    await withFile(join(order.directory, name), 'r+', async (file) => {
      await file.datasync();
      segments.push([name, (await file.stat()).size]);
    });
  return { seed: order.seed, blocks, segments };
}

/** Throws unless every block is as it was written. */
export async function verify(directory: string, { seed, blocks }: Inventory): Promise<void> {
  const buffer = Buffer.alloc(BLOCK_BYTES);
  for (const own of groupedBy(blocks, ([, [segment]]) => segment))
    await withFile(join(directory, own[0][1][0]), 'r', async (file) => {
      for (const [hash, [segment, offset, length]] of own) {
        const { bytesRead } = await file.read(buffer, 0, length, offset);
        if (hashOf(buffer.subarray(0, bytesRead), seed) !== hash) throw new Error(`a block of ${segment} is wrong`);
      }
    });
}

/** By segment, the bytes of these blocks. */
export function neededIn(blocks: readonly Block[]): Map<string, number> {
  const needed = new Map<string, number>();
  for (const [, [segment, , length]] of blocks) needed.set(segment, (needed.get(segment) ?? 0) + length);
  return needed;
}
