/**
 * A stream's watermark: the promise that no row earlier than it will follow.
 *
 * Each partition promises the latest time it has shown, less `lateness`, and the stream promises the least of
 * those. A row that breaks the promise is late, and takes effect at the watermark. The rest is about silence,
 * which must neither hide rows that were sent nor make punctual ones late:
 *
 * - A partition that was read to its end and then stayed silent stops holding the others back.
 * - When all are silent, the watermark passes the last row. If that row was about the present, it then keeps
 *   pace with the wall clock.
 * - When a silent stream wakes, every partition holds again for a while.
 *
 * The wall clock is passed in, so all of this can be tested without waiting.
 */
import type { Source } from '../../planner/physical/plan.js';

const LIVE_WITHIN = 60_000;

export interface Progress {
  readonly watermark: number;
  /** It has nothing to say for now, so the query's live inputs may lead it. */
  readonly silent: boolean;
  readonly live: boolean;
}

/** What a stream must remember across a restart. */
export interface ClockState {
  readonly watermark: number;
  readonly latest: number;
  readonly wakeFrom: number;
  readonly lastRowAt: number;
  readonly live: boolean;
}

interface Partition {
  latest: number;
  activeAt: number;
  /** When it was last seen to have nothing more, if no row has come since. */
  drainedAt?: number;
}

export class StreamClock {
  private readonly partitions = new Map<number, Partition>();
  private watermark = -Infinity;
  private latest = -Infinity;
  /** Just past where the last row took effect. */
  private wakeFrom = -Infinity;
  private lastRowAt = -Infinity;
  private live = false;
  private silent = false;

  constructor(
    private readonly source: Pick<Source, 'lateness' | 'idleTimeout'>,
    state?: ClockState,
  ) {
    Object.assign(this, state);
  }

  get state(): ClockState {
    const { watermark, latest, wakeFrom, lastRowAt, live } = this;
    return { watermark, latest, wakeFrom, lastRowAt, live };
  }

  /** The latest time that each partition has shown. */
  get shown(): Map<number, number> {
    return new Map([...this.partitions].map(([id, { latest }]) => [id, latest]));
  }

  /** The watermark that the rows alone give, with no help from silence. */
  get certain(): number {
    return Math.min(...this.shown.values()) - this.source.lateness;
  }

  addPartition(id: number, now: number, latest = -Infinity): void {
    if (!this.partitions.has(id))
      this.partitions.set(id, { latest, activeAt: this.lastRowAt === -Infinity ? now : this.lastRowAt });
  }

  removePartition(id: number): void {
    this.partitions.delete(id);
  }

  /** Whether the stream's watermark is waiting for this partition. */
  isHolding(id: number): boolean {
    return this.promiseOf(this.partitions.get(id) as Partition) <= this.watermark;
  }

  /** When each of a partition's rows takes effect. */
  stamp(id: number, times: Float64Array, count: number, now: number): Float64Array {
    const starts = new Float64Array(count);
    if (count === 0) return starts;
    if (this.silent) for (const each of this.partitions.values()) each.activeAt = now;
    const { lateness } = this.source;
    const partition = this.partitions.get(id) as Partition;
    let { latest } = partition;
    for (let row = 0; row < count; row++) {
      starts[row] = Math.max(times[row], latest - lateness, this.watermark);
      latest = Math.max(latest, times[row]);
    }
    Object.assign(partition, { latest, activeAt: now, drainedAt: undefined });
    this.latest = Math.max(this.latest, latest);
    this.wakeFrom = Math.max(this.latest - lateness, this.watermark) + 1;
    this.lastRowAt = now;
    this.live = Math.abs(times[count - 1] - now) <= LIVE_WITHIN + lateness;
    this.silent = false;
    return starts;
  }

  /** The partition has been read to its end. */
  drained(id: number, now: number): void {
    (this.partitions.get(id) as Partition).drainedAt = now;
  }

  /** The partition cannot be read for now, so it holds the stream until it has been read to its end again. */
  unheard(id: number): void {
    (this.partitions.get(id) as Partition).drainedAt = undefined;
  }

  /** Someone has promised that nothing earlier than `time` will follow. */
  promise(time: number): void {
    this.watermark = Math.max(this.watermark, time);
  }

  progress(now: number): Progress {
    const { idleTimeout } = this.source;
    const all = [...this.partitions.values()];
    const isEmpty = this.latest === -Infinity;
    const holding = all.filter(
      ({ drainedAt, activeAt }) => drainedAt === undefined || (!isEmpty && drainedAt - activeAt < idleTimeout),
    );
    this.silent = holding.length === 0 && all.length > 0;
    if (!this.silent)
      this.promise(
        holding.reduce((least, each) => Math.min(least, this.promiseOf(each)), all.length > 0 ? Infinity : -Infinity),
      );
    else if (this.live) this.promise(this.wakeFrom + Math.max(0, now - this.lastRowAt - idleTimeout));
    else this.promise(Math.max(this.latest + 1, this.wakeFrom));
    return { watermark: this.watermark, silent: this.silent, live: this.live };
  }

  private promiseOf({ latest }: Partition): number {
    return Math.max(latest - this.source.lateness, this.watermark);
  }
}
