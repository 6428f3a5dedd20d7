/** Typed arrays that grow. An entry must be set before it is read. */
import { grownFloats, grownInts } from '../memory/arrays.js';
import { type Durable, type FieldNames, fieldsOf } from '../memory/durable.js';

/** No slot, node or key. */
export const NONE = -1;

/** Doubles while small, then grows by a quarter, so that little is wasted and the cost model can tell how much. */
export function roomFor(index: number): number {
  return index < 128 ? Math.max(8, 2 * index) : Math.ceil(1.25 * index);
}

const VALUES: FieldNames = fieldsOf<Ints | Floats>()('values');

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
  readonly saved: FieldNames = fieldsOf<IntStack>()('values', 'size');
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
