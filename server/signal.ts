/** Lets loops wait for the next change of something. */
export class Signal {
  private readonly waiting = new Set<() => void>();

  notify(): void {
    if (this.waiting.size > 0) for (const wake of [...this.waiting]) wake();
  }

  /** Resolves at the next `notify`, or after `millis`. */
  wait(millis: number): Promise<void> {
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        this.waiting.delete(wake);
        resolve();
      };
      const timer = setTimeout(wake, millis);
      this.waiting.add(wake);
    });
  }
}
