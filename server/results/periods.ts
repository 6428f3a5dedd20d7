/**
 * Serves the subscribers who want only the net change of each period. Those that have come equally far and ask for the
 * same length share one period, so that its changes are added up and encoded once.
 */
import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import type { Collection } from './collection.js';
import { Claim } from './cut.js';
import type { Encoded } from './frames.js';
import { endOfPeriod, NetChange } from './net-change.js';
import { shownChanges } from './shown-changes.js';

/** The log is read this often, so that it need not keep a whole period. */
const POLL_MILLIS = 50;
const BYTES_PER_STEP = 1024 * 1024;

interface Period {
  /** For each subscriber, whether it is still there. */
  readonly waiting: (() => boolean)[];
  readonly ended: Promise<Encoded>;
}

export class Periods {
  private readonly running = new Map<string, Period>();

  constructor(private readonly result: Collection) {}

  /** The net change after `time`, once the present period has ended. It goes no further than that time's era. */
  after(time: number, every: number, isWaiting: () => boolean): Promise<Encoded> {
    const { running } = this;
    const key = `${time} ${every}`;
    const known = running.get(key);
    known?.waiting.push(isWaiting);
    if (known) return known.ended;
    const waiting = [isWaiting];
    const ended = this.follow(time, endOfPeriod(every), waiting).finally(() => running.delete(key));
    running.set(key, { waiting, ended });
    return ended;
  }

  private async follow(after: number, due: number, waiting: Period['waiting']): Promise<Encoded> {
    const { result } = this;
    const form = result.forms.at(after + 1);
    const net = new NetChange(result, form);
    let through = after;
    const claim = new Claim(result, () => through);
    const canRead = (): boolean => !net.isFull && through >= result.changes.droppedThrough;
    try {
      for (let isLast = false; !isLast && canRead(); ) {
        const endOfEra = result.forms.turnAfter(after + 1);
        const reach = Math.min(result.time ?? through, endOfEra - 1);
        const hasEnded = result.failure !== undefined || result.watermark >= endOfEra;
        isLast = Date.now() >= due || hasEnded || !waiting.some((isWaiting) => isWaiting());
        while (through < reach && canRead()) {
          const pieces = claim.read(reach + 1, BYTES_PER_STEP);
          for (const piece of pieces) net.add(shownChanges(form, result.forms.pieceAt(piece, piece.start[0])));
          through = pieces.at(-1)?.lastStart ?? reach;
          if (result.changes.bytesAfter(through) > BYTES_PER_STEP) await setImmediate();
        }
        if (!isLast && canRead()) await sleep(Math.max(0, Math.min(POLL_MILLIS, due - Date.now())));
      }
    } finally {
      claim.release();
    }
    return { frames: result.frames.encode(net.toBatch(), form), through };
  }
}
