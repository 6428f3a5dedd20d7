const BEAT_MILLIS = 250;
/** A longer gap between beats means that the process was frozen, or too busy to take a request. */
export const LONGEST_GAP = 750;

/** Notices when the main thread has been away, so that its logs do not take that for their writers' silence. */
export class Presence {
  private beatAt = Date.now();
  private readonly timer = setInterval(() => this.check(Date.now()), BEAT_MILLIS).unref();

  constructor(private readonly onAbsence: (millis: number, now: number) => void) {}

  /** Must come before any use of a clock, since other timers may fire ahead of the beat. */
  check(now: number): void {
    const gap = now - this.beatAt;
    this.beatAt = now;
    if (gap > LONGEST_GAP) this.onAbsence(gap, now);
  }

  close(): void {
    clearInterval(this.timer);
  }
}
