/**
 * Sorts rows by their leading number columns without a branch that depends on a value, since wrong guesses at such
 * branches are most of what a comparison sort costs. As much of those columns as fits is packed into one double for each
 * row, its *prefix*, above the row's place. A lesser prefix means an earlier row, and an equal one decides nothing.
 */

export interface LeadingColumn {
  readonly values: Float64Array;
  readonly descending: boolean;
}

/** Orders `rows[from..to)`, and gives whether any of them may be equal. */
export type SortRange = (rows: Int32Array, from: number, to: number) => boolean;

/** Up to this many keys, counting the lesser ones for each is faster than merging. */
const MOST_RANKED = 24;
/** Working space for more rows than this is not kept. */
const KEPT_ROWS = 4096;

const spaceFor = (rows: number): { keys: Float64Array; spare: Float64Array; given: Int32Array } => ({
  keys: new Float64Array(rows),
  spare: new Float64Array(rows),
  given: new Int32Array(rows),
});
const KEPT = spaceFor(KEPT_ROWS);

/** A stable `SortRange`. Rows that their prefixes do not tell apart are left to `sortTies`. */
export function sortByPrefix(
  leading: readonly LeadingColumn[],
  rows: Int32Array,
  from: number,
  to: number,
  sortTies: SortRange,
): boolean {
  const size = to - from;
  const { keys, spare, given } = size <= KEPT_ROWS ? KEPT : spaceFor(size);
  const places = 2 ** (32 - Math.clz32(size - 1));
  for (let at = 0; at < size; at++) given[at] = rows[from + at];
  if (!packPrefixes(leading, given, size, 2 ** 52 / places, keys, spare)) return sortTies(rows, from, to);
  for (let at = 0; at < size; at++) keys[at] = keys[at] * places + at;
  let depth = 0;
  while (size >> depth > MOST_RANKED) depth++;
  sortKeys(keys, spare, 0, size, depth);

  const sorted = depth % 2 === 0 ? spare : keys;
  const shrink = 1 / places;
  let hasEquals = false;
  let tied = 0;
  for (let at = 0, last = -1; at < size; at++) {
    const prefix = Math.floor(sorted[at] * shrink);
    rows[from + at] = given[(sorted[at] - prefix * places) | 0];
    if (prefix === last) continue;
    if (at - tied > 1 && sortTies(rows, from + tied, from + at)) hasEquals = true;
    tied = at;
    last = prefix;
  }
  return (size - tied > 1 && sortTies(rows, from + tied, to)) || hasEquals;
}

/** Gives whether the prefixes, which are whole numbers below `most`, differ at all. */
function packPrefixes(
  leading: readonly LeadingColumn[],
  rows: Int32Array,
  size: number,
  most: number,
  prefixes: Float64Array,
  column: Float64Array,
): boolean {
  for (let at = 0; at < size; at++) prefixes[at] = 0;
  let room = most;
  for (let index = 0; index < leading.length && room >= 2; index++) {
    const { values, descending } = leading[index];
    const sign = descending ? -1 : 1;
    let low = Infinity;
    let high = -Infinity;
    let fractions = 0;
    for (let at = 0; at < size; at++) {
      const value = sign * values[rows[at]];
      column[at] = value;
      if (value < low) low = value;
      if (value > high) high = value;
      fractions += value - Math.floor(value);
    }
    const span = high - low;
    // NULLs, and whole numbers too large for a double, make that sum NaN.
    if (Number.isNaN(fractions)) break;
    if (span === 0) continue;
    const isExact = fractions === 0 && span < room;
    const steps = isExact ? span + 1 : room;
    const scale = (steps - 1) / span;
    if (!(scale > 0 && scale < Infinity)) break;
    for (let at = 0; at < size; at++) prefixes[at] = prefixes[at] * steps + Math.floor((column[at] - low) * scale);
    room = Math.floor(room / steps);
  }
  return room < most;
}

/** The keys differ. They end in `spare` if `depth` is even, and else in `keys`. */
function sortKeys(keys: Float64Array, spare: Float64Array, from: number, to: number, depth: number): void {
  if (depth === 0) {
    placeByRank(keys, spare, from, to);
    return;
  }
  const middle = (from + to) >>> 1;
  sortKeys(keys, spare, from, middle, depth - 1);
  sortKeys(keys, spare, middle, to, depth - 1);
  if (depth % 2 === 0) mergeHalves(keys, spare, from, middle, to);
  else mergeHalves(spare, keys, from, middle, to);
}

/** Two keys at a time, which share their loads. */
function placeByRank(source: Float64Array, target: Float64Array, from: number, to: number): void {
  for (let at = from; at < to; at += 2) {
    const one = source[at];
    const other = source[Math.min(at + 1, to - 1)];
    let place = from;
    let otherPlace = from;
    for (let each = from; each < to; each++) {
      const key = source[each];
      place += +(key < one);
      otherPlace += +(key < other);
    }
    target[place] = one;
    target[otherPlace] = other;
  }
}

/** From both ends at once. The halves differ in size by one at most, so neither end can run past its half. */
function mergeHalves(source: Float64Array, target: Float64Array, from: number, middle: number, to: number): void {
  let left = from;
  let right = middle;
  let leftEnd = middle - 1;
  let rightEnd = to - 1;
  let low = from;
  let high = to - 1;
  for (; low < high; low++, high--) {
    const takesRight = +(source[right] < source[left]);
    target[low] = source[left + ((right - left) & -takesRight)];
    right += takesRight;
    left += 1 - takesRight;
    const takesLeftEnd = +(source[rightEnd] < source[leftEnd]);
    target[high] = source[rightEnd + ((leftEnd - rightEnd) & -takesLeftEnd)];
    leftEnd -= takesLeftEnd;
    rightEnd -= 1 - takesLeftEnd;
  }
  if (low === high) target[low] = source[left <= leftEnd ? left : right];
}
