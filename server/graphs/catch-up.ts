import { setTimeout as sleep } from 'node:timers/promises';
import { inputsIn } from '../../runtime/messages/messages.js';
import type { Collection } from '../results/collection.js';
import type { Supervisor } from './supervisor.js';

const POLL_MILLIS = { first: 10, longest: 500 };

/**
 * After a crash, nobody knows how far a query had come. But it was no further than its sources and its journal allow,
 * which is known once they have been read to their present ends.
 */
export async function findFormerWatermarks(
  supervisor: Supervisor,
  results: () => readonly Collection[],
): Promise<void> {
  const waiting = (): Collection[] => results().filter(({ formerWatermark }) => formerWatermark === Infinity);
  for (let millis = POLL_MILLIS.first; waiting().length > 0 && !supervisor.isOver; millis *= 1.2) {
    await sleep(Math.min(millis, POLL_MILLIS.longest), undefined, { ref: false });
    const inputs = inputsIn(await supervisor.stats());
    if (inputs.length < supervisor.plan.sources.length || !inputs.every(({ caughtUp }) => caughtUp)) continue;
    const timed = inputs.filter(({ extent, watermark }) => !extent.isTimeless && watermark < Infinity);
    // Where only tables are left to change, the wall clock leads.
    const reach = timed.length > 0 ? Math.min(...timed.map(({ watermark }) => watermark)) : Date.now();
    for (const result of waiting()) {
      result.formerWatermark = reach;
      result.changed.notify();
    }
  }
}
