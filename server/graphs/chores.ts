import { setTimeout as sleep } from 'node:timers/promises';
import type { Log } from '../log.js';

/** Work that is put off for a moment, and done once however often it is asked for meanwhile. */
export class Chores {
  private readonly due = new Set<string>();

  constructor(private readonly log: Log) {}

  soon(chore: string, millis: number, work: () => Promise<unknown>): void {
    if (this.due.has(chore)) return;
    this.due.add(chore);
    void sleep(millis, undefined, { ref: false }).then(() => {
      this.due.delete(chore);
      return work().catch((error: Error) => this.log.error({ stack: error.stack }, error.message));
    });
  }
}
