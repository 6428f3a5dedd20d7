/**
 * Says which worker decodes the next range of a file.
 *
 * While the query waits for rows, every worker is kept supplied. Once decoding is ahead, the slowest worker sets the pace,
 * and should be spared. The first worker, on which this runs, can tell whether that is itself: it never waits.
 */
import { performance } from 'node:perf_hooks';

const RANGES_IN_HAND = 2;
/** A shorter wait is no sign of time to spare. */
const IDLE_MILLIS = 1;

export class RangeDealer {
  private readonly inHand: number[];
  private idleBefore = performance.nodeTiming.idleTime;

  constructor(workers: number) {
    this.inHand = Array<number>(workers).fill(0);
  }

  /** Gives nothing if the range should wait until one has been returned. */
  choose(isWaitedFor: boolean): number | undefined {
    const { inHand } = this;
    const { idleTime } = performance.nodeTiming;
    const isSpared = !isWaitedFor && inHand.length > 1 && idleTime - this.idleBefore < IDLE_MILLIS;
    const first = Number(isSpared);
    const least = Math.min(...inHand.slice(first));
    if (least >= RANGES_IN_HAND) return undefined;
    const worker = inHand.indexOf(least, first);
    if (worker === 0) this.idleBefore = idleTime;
    inHand[worker]++;
    return worker;
  }

  returned(worker: number): void {
    this.inHand[worker]--;
  }
}
