import { successorOf } from '../memory/arrays.js';
import type { Durable } from '../memory/durable.js';
import type { Renumbering } from './movable.js';
import { Floats, Ints, NONE, roomFor } from './vectors.js';

/**
 * Slots in the order of a time. Most come in order and pass through a ring in constant time. The others, such as
 * late rows and the results of joins, go beside it in a heap.
 */
export class TimeQueue implements Durable {
  readonly saved = ['ringTimes', 'ringSlots', 'head', 'ringSize', 'heapTimes', 'heapSlots', 'heapSize', 'earliest'];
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

  /** Gives another queue the slots that `renumbered` has, mostly in the order that they will leave. */
  copyTo(other: TimeQueue, renumbered: Renumbering): void {
    const copy = (time: number, slot: number): void => {
      if (renumbered[slot] !== NONE) other.push(time, renumbered[slot]);
    };
    for (let each = 0; each < this.ringSize; each++)
      copy(this.ringTimes[this.placeOf(each)], this.ringSlots[this.placeOf(each)]);
    for (let each = 0; each < this.heapSize; each++) copy(this.heapTimes.values[each], this.heapSlots.values[each]);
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
