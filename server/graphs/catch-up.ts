import { setTimeout as sleep } from 'node:timers/promises';
import { type InputStats, inputsIn } from '../../runtime/messages/messages.js';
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
    const workers = await supervisor.stats();
    const reach = workers.find(({ watermark }) => watermark !== undefined)?.watermark;
    // A table that is held for its peers has the watermark wait, but only for a moment.
    const isSettled = ({ caughtUp, name, extent }: InputStats): boolean =>
      caughtUp && !(extent.isTimeless && workers.some(({ waitingFor }) => waitingFor?.includes(name)));
    if (reach === undefined || !inputsIn(workers).every(isSettled)) continue;
    for (const result of waiting()) {
      result.formerWatermark = reach;
      result.changed.notify();
    }
  }
}
