/** What a sample says about a column: its distinct count, frequent values and histogram. */
import { derived } from './derived.js';
import { gathered, type Sampled, spread } from './samples.js';
import type { Values } from './statistics.js';

/** NULL is null. A key of several columns is the JSON of their values. */
export type KeyValue = number | string | null;

export interface Distribution {
  readonly distinct: number;
  /** Each value's share of the rows, largest first, where that can be relied on. */
  readonly frequent: ReadonlyMap<KeyValue, number>;
  /** Later rows have other values than earlier ones, as with a time or a serial number. */
  readonly drifts: boolean;
  /** `guess` is the share of a value about which the sample says nothing. */
  shareOf(value: KeyValue, guess: number): number;
}

const [ROWS_COUNTED, RUN] = [8192, 64];
/** Fewer, since each must be written out. */
const KEYS_COMBINED = 2048;
const MOST_FREQUENT = 256;
const LEAST_SIGHTINGS = 8;
/** A key is written into the plan. */
const LONGEST_KEY = 200;

const known = new WeakMap<Values, { readonly of: Sampled; readonly distribution: Distribution }>();

export function distributionOf(sampled: Sampled): Distribution {
  const earlier = known.get(sampled.values);
  if (earlier?.of.population === sampled.population && earlier.of.distinct === sampled.distinct)
    return earlier.distribution;
  const distribution = summarize(sampled);
  known.set(sampled.values, { of: sampled, distribution });
  return distribution;
}

/** Several columns of one origin as a single key. */
export function combined(columns: readonly Sampled[]): Sampled | undefined {
  const [first] = columns;
  if (columns.length <= 1) return first;
  if (columns.some(({ origin }) => origin !== first.origin)) return undefined;
  const all = columns.map((each) => each.values);
  const values = derived(all, 'key', () =>
    spread(first.values.length, KEYS_COMBINED, RUN).map((row) => JSON.stringify(all.map((each) => each[row]))),
  );
  return { ...first, values, origin: values, distinct: undefined };
}

export function sortedNumbers(values: Float64Array, scale = 1): Float64Array {
  const scaled = new Float64Array(values.length);
  let count = 0;
  for (const value of values) if (Math.abs(scale * value) < 1e200) scaled[count++] = scale * value;
  return scaled.subarray(0, count).sort();
}

/** How many of the sorted values are less than `value`, or with `orEqual`, no greater. */
export function rankOf(sorted: Float64Array, value: number, orEqual = false): number {
  let low = 0;
  for (let high = sorted.length; low < high; ) {
    const middle = (low + high) >>> 1;
    if (sorted[middle] < value || (orEqual && sorted[middle] === value)) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The bounds of buckets that each hold equally many rows. */
export function histogramOf(values: Float64Array, buckets: number): number[] {
  const sorted = sortedNumbers(values);
  if (sorted.length === 0) return [];
  return Array.from({ length: buckets + 1 }, (_, bound) => sorted[Math.round((bound * (sorted.length - 1)) / buckets)]);
}

function summarize({ values: all, population, distinct: given }: Sampled): Distribution {
  const values = gathered(all, spread(all.length, ROWS_COUNTED, RUN));
  const size = values.length;
  const tallies = new Map<KeyValue, { rows: number; runs: number; first: number; last: number }>();
  let runs = 0;
  for (let row = 0; row < size; row++) {
    const value = Number.isNaN(values[row]) ? null : values[row];
    const tally = tallies.get(value) ?? { rows: 0, runs: 0, first: row, last: -2 };
    if (tally.rows++ === 0) tallies.set(value, tally);
    if (tally.last !== row - 1) [tally.runs, runs] = [tally.runs + 1, runs + 1];
    tally.last = row;
  }
  // Haas and Stokes (1998), counting runs, since equal values that come together are sampled together.
  let once = 0;
  for (const tally of tallies.values()) if (tally.runs === 1) once++;
  const distinct = given ?? (runs * tallies.size) / (runs - once + once * Math.min(1, size / population));

  const isWhole = size >= Math.round(population);
  const least = isWhole && tallies.size <= MOST_FREQUENT ? 1 : LEAST_SIGHTINGS;
  const frequent: [KeyValue, number][] = [];
  for (const [value, { rows, first, last }] of tallies) {
    // A value that is common only for a moment will be gone before the plan can use it.
    const lasts = isWhole || last - first > size / 3;
    if (rows >= least && lasts && String(value).length <= LONGEST_KEY) frequent.push([value, rows / size]);
  }
  return {
    distinct: Math.max(1, distinct),
    frequent: new Map(frequent.sort((a, b) => b[1] - a[1]).slice(0, MOST_FREQUENT)),
    drifts: values instanceof Float64Array && isDrifting(values),
    shareOf: (value, guess) => {
      const rows = tallies.get(value)?.rows ?? 0;
      if (rows > 1 || isWhole) return rows / size;
      return given === undefined ? Math.min(guess, 0.5 / size) : guess;
    },
  };
}

/** Whether most of the last third lies outside the usual range of the first. */
function isDrifting(values: Float64Array): boolean {
  const third = Math.floor(values.length / 3);
  const [early, late] = [0, 2 * third].map((from) =>
    sortedNumbers(gathered(values.subarray(from, from + third), spread(third, 256)) as Float64Array),
  );
  if (early.length < 16 || late.length < 16) return false;
  const [low, high] = [0.1, 0.9].map((share) => early[Math.floor(share * early.length)]);
  return rankOf(late, high, true) - rankOf(late, low) < 0.3 * late.length;
}
