import { successorOf } from '../memory/arrays.js';
import { type Durable, type FieldNames, fieldsOf } from '../memory/durable.js';

import { Floats, Ints, roomFor } from './vectors.js';

/**
 * Slots in the order of a time. Most come in order and pass through a ring in constant time. The others, such as
 * late rows and the results of joins, go beside it in a heap.
 */
export class TimeQueue implements Durable {
  readonly saved: FieldNames = fieldsOf<TimeQueue>()(
    'ringTimes',
    'ringSlots',
    'head',
    'ringSize',
    'heapTimes',
    'heapSlots',
    'heapSize',
    'earliest',
  );
  /** Infinite when the queue is empty. */
  earliest = Infinity;
  private ringTimes: Float64Array = new Float64Array(8);
  private ringSlots: Int32Array = new Int32Array(8);
  private head = 0;
  private ringSize = 0;
  private readonly heapTimes = new Floats();
  private readonly heapSlots = new Ints();
  private heapSize = 0;

  push(time: number, slot: number): void {
    if (time < this.earliest) this.earliest = time;
    if (this.ringSize > 0 && time < this.ringTimes[this.placeOf(this.ringSize - 1)]) {
      this.pushHeap(time, slot);
      return;
    }
    if (this.ringSize === this.ringTimes.length) this.growRing();
    const at = this.placeOf(this.ringSize++);
    this.ringTimes[at] = time;
    this.ringSlots[at] = slot;
  }

  /** Removes the slot whose time is `earliest`. */
  pop(): number {
    let slot: number;
    if (this.ringSize > 0 && this.ringTimes[this.head] === this.earliest) {
      slot = this.ringSlots[this.head];
      this.head = this.placeOf(1);
      this.ringSize--;
    } else {
      slot = this.popHeap();
    }
    const inRing = this.ringSize > 0 ? this.ringTimes[this.head] : Infinity;
    this.earliest = this.heapSize > 0 ? Math.min(inRing, this.heapTimes.values[0]) : inRing;
    return slot;
  }

  /** Its slots, mostly in the order that they will leave. `times` has the time of each at its own number. */
  listed(extent: number): { slots: Int32Array; times: Float64Array } {
    const [slots, times] = [new Int32Array(this.ringSize + this.heapSize), new Float64Array(extent)];
    for (let each = 0; each < slots.length; each++) {
      const isInRing = each < this.ringSize;
      const at = isInRing ? this.placeOf(each) : each - this.ringSize;
      slots[each] = (isInRing ? this.ringSlots : this.heapSlots.values)[at];
      times[slots[each]] = (isInRing ? this.ringTimes : this.heapTimes.values)[at];
    }
    return { slots, times };
  }

  private placeOf(fromHead: number): number {
    const at = this.head + fromHead;
    return at < this.ringTimes.length ? at : at - this.ringTimes.length;
  }

  private growRing(): void {
    const room = roomFor(this.ringSize);
    const [times, slots] = [successorOf(this.ringTimes, room), successorOf(this.ringSlots, room)];
    times.set(this.ringTimes.subarray(this.head));
    slots.set(this.ringSlots.subarray(this.head));
    times.set(this.ringTimes.subarray(0, this.head), this.ringSize - this.head);
    slots.set(this.ringSlots.subarray(0, this.head), this.ringSize - this.head);
    [this.ringTimes, this.ringSlots, this.head] = [times, slots, 0];
  }

  private pushHeap(time: number, slot: number): void {
    let at = this.heapSize++;
    this.heapTimes.set(at, time);
    this.heapSlots.set(at, slot);
    const times = this.heapTimes.values;
    const slots = this.heapSlots.values;
    for (let parent = (at - 1) >> 1; at > 0 && times[parent] > time; at = parent, parent = (at - 1) >> 1) {
      times[at] = times[parent];
      slots[at] = slots[parent];
    }
    times[at] = time;
    slots[at] = slot;
  }

  private popHeap(): number {
    const times = this.heapTimes.values;
    const slots = this.heapSlots.values;
    const top = slots[0];
    const last = --this.heapSize;
    let at = 0;
    for (let child = 1; child < last; at = child, child = 2 * at + 1) {
      if (child + 1 < last && times[child + 1] < times[child]) child++;
      if (times[child] >= times[last]) break;
      times[at] = times[child];
      slots[at] = slots[child];
    }
    times[at] = times[last];
    slots[at] = slots[last];
    return top;
  }
}
