/** Moves the arrays of some state to disk. */
import { viewOf } from '../state/arrays.js';
import { type Holding, holdingsOf } from '../state/durable.js';
import { hasSpilled, type SpillFile, stretchOf } from './spill-file.js';

const PAGE = 4096;

export function bytesSpilled(state: unknown): number {
  if (!hasSpilled) return 0;
  return holdingsOf(state).reduce((sum, { array }) => sum + (stretchOf(array) ? array.byteLength : 0), 0);
}

/**
 * Gives the bytes that it has moved: those `wanted` and a little more, or all that it can. The largest arrays go first,
 * but hash tables last, since every row touches some page of those. Less than a page is left, unless `limit` is as tight.
 */
export function evict(state: unknown, wanted: number, limit: number, file: SpillFile): number {
  const smallest = Math.min(PAGE, limit / 256);
  const coldestFirst = (a: Holding, b: Holding): number =>
    Number(a.isHot) - Number(b.isHot) || b.array.byteLength - a.array.byteLength;
  let moved = 0;
  for (const { array, replace } of holdingsOf(state).sort(coldestFirst)) {
    if (moved >= wanted) break;
    if (array.byteLength <= smallest || stretchOf(array)) continue;
    const buffer = file.offer(array.byteLength);
    if (!buffer) break;
    const copy = viewOf(array, buffer, array.length);
    copy.set(array);
    replace(copy);
    moved += array.byteLength;
  }
  return moved;
}
