/** Where the arrays of state are made. One that has spilled stays on disk as it grows. */
import { stretchOf } from './spill-file.js';

export type StateArray = Uint8Array | Int32Array | Float64Array;

/** An array of this many entries gets a buffer with twice the room. Its pages take no memory until it grows into them. */
const LARGE = 65_536;
const roomy = new WeakSet<ArrayBufferLike>();

export function isStateArray(value: unknown): value is StateArray {
  return value instanceof Uint8Array || value instanceof Int32Array || value instanceof Float64Array;
}

/** Of the same kind as `like`. */
export function viewOf<Values extends StateArray>(like: Values, buffer: ArrayBufferLike, length: number): Values {
  if (Buffer.isBuffer(like)) return Buffer.from(buffer, 0, length) as StateArray as Values;
  const Kind = like.constructor as new (buffer: ArrayBufferLike, offset: number, length: number) => Values;
  return new Kind(buffer, 0, length);
}

/** Zeros, to take the place of `old`. */
export function successorOf<Values extends StateArray>(old: Values, length: number): Values {
  const bytes = length * old.BYTES_PER_ELEMENT;
  return viewOf(old, stretchOf(old)?.file.allocate(bytes) ?? new ArrayBuffer(bytes), length);
}

export function grownInts(values: Int32Array, capacity: number): Int32Array {
  if (capacity >= LARGE || stretchOf(values)) return grown(values, capacity);
  const larger = new Int32Array(capacity);
  larger.set(values);
  return larger;
}

export function grownFloats(values: Float64Array, capacity: number): Float64Array {
  if (capacity >= LARGE || stretchOf(values)) return grown(values, capacity);
  const larger = new Float64Array(capacity);
  larger.set(values);
  return larger;
}

function grown<Values extends StateArray>(values: Values, capacity: number): Values {
  const [{ buffer }, stretch] = [values, stretchOf(values)];
  const bytes = capacity * values.BYTES_PER_ELEMENT;
  if ((stretch || roomy.has(buffer)) && values.byteOffset === 0 && bytes <= buffer.byteLength) {
    stretch?.file.extend(stretch, bytes);
    return viewOf(values, buffer, capacity);
  }
  const larger = viewOf(values, stretch?.file.allocate(bytes) ?? new ArrayBuffer(2 * bytes), capacity);
  if (!stretch) roomy.add(larger.buffer);
  larger.set(values);
  return larger;
}
