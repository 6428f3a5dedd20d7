/** Moves the arrays of some state to disk. */
import { isStateArray, type StateArray, viewOf } from './arrays.js';
import { visitFields } from './durable.js';
import { type SpillFile, stretchOf } from './spill-file.js';

const PAGE = 4096;

interface Holding {
  readonly array: StateArray;
  readonly isHot: boolean;
  readonly owner: Record<string, unknown>;
  readonly field: string;
}

/**
 * Gives the bytes that it has moved: those `wanted` and a little more, or all that it can. The largest arrays go first,
 * but hash tables last, since every row touches some page of those. Less than a page is left, unless `limit` is as tight.
 */
export function evict(state: unknown, wanted: number, limit: number, file: SpillFile): number {
  const smallest = Math.min(PAGE, limit / 256);
  const holdings: Holding[] = [];
  visitFields(state, (array, owner, field) => {
    if (isStateArray(array) && array.byteLength > smallest && !stretchOf(array))
      holdings.push({ array, isHot: owner.hot?.includes(field) ?? false, owner, field });
  });
  holdings.sort((a, b) => Number(a.isHot) - Number(b.isHot) || b.array.byteLength - a.array.byteLength);
  let moved = 0;
  for (const { array, owner, field } of holdings) {
    const buffer = moved < wanted && file.offer(array.byteLength);
    if (!buffer) break;
    const copy = viewOf(array, buffer, array.length);
    copy.set(array);
    owner[field] = copy;
    moved += array.byteLength;
  }
  return moved;
}
