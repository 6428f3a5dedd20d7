/** Says what a query waits for, and until when. */
import type { InputStats } from '../../runtime/messages/messages.js';
import type { Outlook } from '../../runtime/time/progress.js';
import { formatTimestamp } from '../../runtime/values/timestamps.js';
import { lengthText } from '../client/display.js';
import type { Waiting } from '../client/types.js';

const NOTABLE_LATENESS = 10_000;
const FOLLOWS_LIVE = "It follows only inputs that are live, and on_silence = 'advance' makes one so.";

/** `input` is the declared source that holds the query back, and `nextEnd` the end of its first open window. */
export function describeWait(
  input: InputStats | undefined,
  nextEnd: number,
  hasPeers: boolean,
  now: number,
): Waiting | undefined {
  if (!input?.outlook || input.problem) return undefined;
  const { name, outlook, caughtUp, watermark } = input;
  const { until, behind, stopsAt, liveAt, laggard } = outlook;
  const never = (reason: string): Waiting => ({ source: name, until: null, reason });
  const due = (what: string, at: number): Waiting => ({
    source: name,
    until: Math.max(now, at),
    reason: `${what} in ${lengthText(Math.ceil(Math.max(1, at - now) / 1000) * 1000)} unless more comes; ${causeOf(outlook)}.`,
  });
  if (!caughtUp) return never(`It is still reading ${name}.`);
  if (behind === undefined && stopsAt === -Infinity)
    return never(`${name} has had no rows, so its time has not begun.${hasPeers ? ` ${FOLLOWS_LIVE}` : ''}`);
  if (laggard) {
    const lag = laggard.behind === Infinity ? 'has had no rows' : `is ${lengthText(laggard.behind)} behind the others`;
    return due(`Partition ${laggard.partition} of ${name} ${lag}. Time moves on without it`, until);
  }
  if (nextEnd < Infinity && behind !== undefined) return due('The window ends', Math.max(until, nextEnd + behind));
  if (nextEnd <= stopsAt && nextEnd > watermark) return due('The window ends', until);
  if (behind !== undefined && watermark < stopsAt)
    return due('Time passes the last row', Math.max(until, stopsAt + behind));
  if (behind !== undefined)
    return never(
      `${name} is silent, so its time follows the wall clock, ${lengthText(Math.max(0, behind + 1))} behind.`,
    );
  if (liveAt !== undefined && liveAt > now) return due('Time moves on', watermark < stopsAt ? until : liveAt);
  if (watermark < stopsAt) return due('Time moves just past the last row', until);
  return never(
    `${name} is not live, so its time stays just past its last row, at ${formatTimestamp(stopsAt)}, until more comes; on_silence = 'advance' would move it on.`,
  );
}

function causeOf({ isAfterOutage, waitOption, lateness, learned }: Outlook): string {
  if (isAfterOutage) return 'writers are given time to catch up after an outage';
  if (learned > 0) return `\`${waitOption}\` and a learned \`lateness\` of ${lengthText(learned)} set this`;
  return lateness > learned ? `\`${waitOption}\` and \`lateness\` set this` : `\`${waitOption}\` sets this`;
}

/** One straggler can teach a long lateness, and its own loss shows only once time moves again. */
export function warningsOfLearning({ name, outlook, mostLate }: InputStats): string[] {
  const { learned = 0 } = outlook ?? {};
  if (learned < NOTABLE_LATENESS) return [];
  return [
    `${name}: rows have come up to ${lengthText(mostLate)} late, so this query now waits ${lengthText(learned)} for such rows. Declare a lateness to choose that yourself.`,
  ];
}
