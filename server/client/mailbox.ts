/** Hands items from callbacks to one `for await` loop. */
export class Mailbox<Item> {
  private readonly items: Item[] = [];
  private wake?: () => void;
  private isClosed = false;

  get size(): number {
    return this.items.length;
  }

  put(item: Item): void {
    if (this.isClosed) return;
    this.items.push(item);
    this.wake?.();
  }

  /** What it holds is still given. */
  close(): void {
    this.isClosed = true;
    this.wake?.();
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Item> {
    while (this.items.length > 0 || !this.isClosed) {
      if (this.items.length > 0) yield this.items.shift() as Item;
      else
        await new Promise<void>((resolve) => {
          this.wake = resolve;
        });
    }
  }
}
