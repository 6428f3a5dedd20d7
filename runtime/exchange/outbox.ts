import type { Batch } from '../batch/batch.js';
import { CHANNEL_CAPACITY, costOf } from './inbox.js';
import type { Router } from './schemes.js';

/** The sending end of a channel. What carries its messages must keep them in order. */
export class Outlet {
  unconsumed = 0;
  announced = -Infinity;

  constructor(
    private readonly carry: (batch: Batch | undefined, frontier: number) => void,
    readonly sendBarrier: () => void,
  ) {}

  send(batch: Batch | undefined, frontier: number): void {
    if (!batch && frontier <= this.announced) return;
    if (batch) this.unconsumed += costOf(batch);
    this.announced = frontier;
    this.carry(batch, frontier);
  }
}

/** All the channels that leave one task. */
export class Outbox {
  owesSeed = false;
  private readonly edges: {
    readonly router: Router;
    readonly outlets: readonly Outlet[];
    readonly needsSeed: boolean;
  }[] = [];

  connect(router: Router, outlets: readonly Outlet[], needsSeed = false): void {
    this.edges.push({ router, outlets, needsSeed });
    this.owesSeed ||= needsSeed;
  }

  get isFull(): boolean {
    return this.edges.some(({ outlets }) => outlets.some(({ unconsumed }) => unconsumed >= CHANNEL_CAPACITY));
  }

  /** On its fullest edge. */
  get unconsumed(): number {
    return Math.max(0, ...this.edges.map(({ outlets }) => outlets.reduce((sum, outlet) => sum + outlet.unconsumed, 0)));
  }

  /** With `isSeed`, only on the edges that are yet to be given the rows which hold now. */
  send(batch: Batch, isSeed = false): void {
    for (const { router, outlets, needsSeed } of this.edges) {
      if (isSeed && !needsSeed) continue;
      const shares = router(batch);
      for (const [index, outlet] of outlets.entries()) outlet.send(shares[index], batch.lastStart);
    }
  }

  barrier(): void {
    for (const { outlets } of this.edges) for (const outlet of outlets) outlet.sendBarrier();
  }

  announce(frontier: number): void {
    for (const { outlets } of this.edges) for (const outlet of outlets) outlet.send(undefined, frontier);
  }
}
