export type Key = readonly (string | number)[];

export interface Writes {
  readonly put?: readonly (readonly [Key, unknown])[];
  /** Each removes every key that starts with it. */
  readonly remove?: readonly Key[];
}

/** What outlives the process. docs/architecture.md lists the keys. */
export interface Store {
  get(key: Key): unknown;
  /** The values of the keys that start with `prefix`, in the order of their keys. */
  list(prefix: Key): unknown[];
  /** All or nothing, in the order of the calls. It resolves when the writes are on disk. */
  write(writes: Writes): Promise<void>;
  close(): Promise<void>;
}

/** For `weir run` and the demo. It relies on keys being added in their order, as Weir's are. */
export class MemoryStore implements Store {
  private readonly values = new Map<string, unknown>();

  get(key: Key): unknown {
    return this.values.get(flatten(key));
  }

  list(prefix: Key): unknown[] {
    return this.keysUnder(prefix).map((key) => this.values.get(key));
  }

  async write({ put = [], remove = [] }: Writes): Promise<void> {
    for (const key of remove.flatMap((prefix) => this.keysUnder(prefix))) this.values.delete(key);
    for (const [key, value] of put) this.values.set(flatten(key), value);
  }

  async close(): Promise<void> {
    this.values.clear();
  }

  private keysUnder(prefix: Key): string[] {
    const start = flatten(prefix);
    return [...this.values.keys()].filter((key) => key.startsWith(start));
  }
}

function flatten(key: Key): string {
  return key.map((part) => `${JSON.stringify(part)},`).join('');
}
