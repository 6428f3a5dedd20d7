/** Typed arrays that grow. An entry must be set before it is read. */
import type { Durable } from './durable.js';

/** No slot, node or key. */
export const NONE = -1;

/** An array of this many entries gets a buffer with twice the room. Its pages take no memory until it grows into them. */
const LARGE = 65_536;
const roomy = new WeakSet<ArrayBufferLike>();

function grown<Values extends Int32Array | Float64Array>(
  Kind: new (buffer: ArrayBufferLike, offset: number, length: number) => Values,
  values: Values,
  capacity: number,
): Values {
  const bytes = capacity * values.BYTES_PER_ELEMENT;
  if (roomy.has(values.buffer) && bytes <= values.buffer.byteLength) return new Kind(values.buffer, 0, capacity);
  const larger = new Kind(new ArrayBuffer(2 * bytes), 0, capacity);
  roomy.add(larger.buffer);
  larger.set(values);
  return larger;
}

export function grownInts(values: Int32Array, capacity: number): Int32Array {
  if (capacity >= LARGE) return grown<Int32Array>(Int32Array, values, capacity);
  const larger = new Int32Array(capacity);
  larger.set(values);
  return larger;
}

export function grownFloats(values: Float64Array, capacity: number): Float64Array {
  if (capacity >= LARGE) return grown<Float64Array>(Float64Array, values, capacity);
  const larger = new Float64Array(capacity);
  larger.set(values);
  return larger;
}

/** Doubles while small, then grows by a quarter, so that little is wasted and the cost model can tell how much. */
export function roomFor(index: number): number {
  return index < 128 ? Math.max(8, 2 * index) : Math.ceil(1.25 * index);
}

const VALUES = ['values'];

export class Ints implements Durable {
  readonly saved = VALUES;
  values: Int32Array = new Int32Array(0);

  set(index: number, value: number): void {
    if (index >= this.values.length) this.values = grownInts(this.values, roomFor(index));
    this.values[index] = value;
  }
}

export class Floats implements Durable {
  readonly saved = VALUES;
  values: Float64Array = new Float64Array(0);

  set(index: number, value: number): void {
    if (index >= this.values.length) this.values = grownFloats(this.values, roomFor(index));
    this.values[index] = value;
  }
}

export class IntStack implements Durable {
  readonly saved = ['values', 'size'];
  values: Int32Array = new Int32Array(0);
  size = 0;

  push(value: number): void {
    if (this.size === this.values.length) this.values = grownInts(this.values, roomFor(this.size));
    this.values[this.size++] = value;
  }

  pop(): number {
    return this.values[--this.size];
  }
}
