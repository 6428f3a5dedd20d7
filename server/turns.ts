/** Runs asynchronous jobs one after another, whether or not they fail. */
export class Turns {
  private last: Promise<unknown> = Promise.resolve();

  /** Resolves when the jobs taken so far have ended. */
  get idle(): Promise<unknown> {
    return this.last;
  }

  take<Result>(job: () => Promise<Result>): Promise<Result> {
    const result = this.last.then(job);
    this.last = result.catch(() => undefined);
    return result;
  }
}
