/** A reader that has not come back for its next step by then lets the others go on. */
const LEASE_MILLIS = 2;
/** Being passed over this often raises a reader's priority by one, so that none starves. */
const PASSES_PER_PRIORITY = 4;

interface Waiter {
  readonly reader: object;
  readonly go: () => void;
  urgency: number;
}

/** Gives the readers of live windows their steps one at a time, to the most urgent first. Slides never wait for it. */
export class ReadScheduler {
  private readonly waiting: Waiter[] = [];
  private lease?: { readonly reader: object; readonly timer: NodeJS.Timeout };

  /** Resolves when the reader may take one step. */
  turn(reader: object, priority: number): Promise<void> {
    return new Promise((go) => {
      this.waiting.push({ reader, go, urgency: priority * PASSES_PER_PRIORITY });
      if (!this.lease || this.lease.reader === reader) this.grant();
    });
  }

  leave(reader: object): void {
    if (this.lease?.reader === reader) this.grant();
  }

  private grant(): void {
    const { waiting } = this;
    clearTimeout(this.lease?.timer);
    this.lease = undefined;
    if (waiting.length === 0) return;
    const next = waiting.reduce((best, each) => (each.urgency > best.urgency ? each : best));
    waiting.splice(waiting.indexOf(next), 1);
    for (const passed of waiting) passed.urgency++;
    this.lease = { reader: next.reader, timer: setTimeout(() => this.grant(), LEASE_MILLIS) };
    next.go();
  }
}
