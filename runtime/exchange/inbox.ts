/**
 * How time and backpressure cross an exchange.
 *
 * Each pair of a sending and a receiving task has a channel, which carries rows in time order and a *frontier*: no
 * later row on it will start before that. A receiver works only up to the least frontier of its channels, so its
 * operators see one sequence in time order, however the senders' messages interleave.
 *
 * A sender may have only so many rows unconsumed on a channel, and pauses after that. This cannot deadlock. A paused
 * sender has announced its frontier on every channel, so the receiver that it waits for is itself waiting for a
 * strictly earlier frontier, and no cycle of waits can keep getting earlier.
 */
import type { Batch } from '../batch/batch.js';
import { TimeBuffer } from './time-buffer.js';

/** In rows. A small batch counts for more than its size, since it costs more to hold. */
export const CHANNEL_CAPACITY = 65_536;

export function costOf(batch: Batch): number {
  return Math.max(batch.size, 64);
}

interface Channel {
  readonly port: number;
  frontier: number;
  /** For each batch not yet consumed, when it will be, and its cost. */
  readonly owed: { readonly time: number; readonly cost: number }[];
  /** What has come after a checkpoint's barrier, while that is waiting for the others. */
  behindBarrier?: { readonly batches: Batch[]; frontier: number };
}

export interface Work {
  /** For each port, batches that follow one another in time. */
  readonly batches: Batch[][];
  /** No later row starts before this. */
  readonly watermark: number;
}

export class Inbox {
  private readonly channels: Channel[];
  private readonly buffers: TimeBuffer[];
  private watermark = -Infinity;

  /** `ports` gives the port of each channel. A source task's inbox gives no credit: its size is watched instead. */
  constructor(
    ports: readonly number[],
    private readonly giveCredit?: (channel: number, amount: number) => void,
  ) {
    this.channels = ports.map((port) => ({ port, frontier: -Infinity, owed: [], behindBarrier: undefined }));
    this.buffers = Array.from(
      { length: ports.reduce((most, port) => Math.max(most, port), 0) + 1 },
      () => new TimeBuffer(),
    );
  }

  get rows(): number {
    const held = this.channels.flatMap(({ behindBarrier }) => behindBarrier?.batches ?? []);
    return held.reduce(
      (sum, { size }) => sum + size,
      this.buffers.reduce((sum, { rows }) => sum + rows, 0),
    );
  }

  /** For each port, the rows that have come before any barrier and are not yet due. */
  get waiting(): (readonly Batch[])[] {
    return this.buffers.map(({ runs }) => runs);
  }

  /** Every channel has brought its barrier, and all that was due before has been taken. */
  get isAtBarrier(): boolean {
    return this.channels.every(({ behindBarrier }) => behindBarrier) && !this.hasWork;
  }

  get hasWork(): boolean {
    const { frontier } = this;
    return frontier > this.watermark || this.buffers.some((buffer) => buffer.rows > 0 && buffer.earliest <= frontier);
  }

  private get frontier(): number {
    return this.channels.reduce((least, channel) => Math.min(least, channel.frontier), Infinity);
  }

  /** `batch` is in time order, and starts no earlier than the channel's frontier. */
  add(index: number, batch: Batch): void {
    const channel = this.channels[index];
    if (channel.behindBarrier?.batches.push(batch)) return;
    this.buffers[channel.port].add(batch);
    if (this.giveCredit) channel.owed.push({ time: batch.lastStart, cost: costOf(batch) });
  }

  announce(index: number, frontier: number): void {
    const channel = this.channels[index];
    (channel.behindBarrier ?? channel).frontier = frontier;
  }

  barrier(index: number): void {
    const channel = this.channels[index];
    channel.behindBarrier = { batches: [], frontier: channel.frontier };
  }

  liftBarriers(): void {
    for (const [index, channel] of this.channels.entries()) {
      const { batches, frontier } = channel.behindBarrier ?? { batches: [], frontier: channel.frontier };
      channel.behindBarrier = undefined;
      for (const batch of batches) this.add(index, batch);
      channel.frontier = frontier;
    }
  }

  restore(waiting: readonly (readonly Batch[])[]): void {
    for (const [port, runs] of waiting.entries()) for (const run of runs) this.buffers[port].add(run);
  }

  /** Takes about `batchSize` rows from each channel at most, or without that all that are due. */
  take(batchSize?: number): Work {
    const time = Math.min(
      this.frontier,
      ...(batchSize ? this.buffers.map((buffer) => buffer.timeToFill(batchSize)) : []),
    );
    this.watermark = time;
    for (const [index, { owed }] of this.channels.entries()) {
      let amount = 0;
      while (owed.length > 0 && owed[0].time <= time) amount += owed.shift()?.cost ?? 0;
      if (amount > 0) this.giveCredit?.(index, amount);
    }
    return { batches: this.buffers.map((buffer) => buffer.take(time)), watermark: time };
  }
}
