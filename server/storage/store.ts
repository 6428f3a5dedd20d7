export type Key = readonly (string | number)[];

export interface Writes {
  readonly put?: readonly (readonly [Key, unknown])[];
  /** Each removes every key that starts with it. */
  readonly remove?: readonly Key[];
  /** Each removes just that key. */
  readonly erase?: readonly Key[];
}

/** For what is too large to copy through the store's pages. */
export interface Files {
  /** If they are on disk. Workers write there too. */
  readonly directory?: string;
  names(): string[];
  /** Resolves when they are on disk. A crash may leave a part of the file. */
  write(name: string, chunks: readonly ArrayBuffer[]): Promise<void>;
  /** Throws unless the lengths add up to the file's. */
  read(name: string, lengths: readonly number[]): Promise<ArrayBuffer[]>;
  rename(name: string, to: string): Promise<void>;
  remove(name: string): Promise<void>;
}

/** A store and its files as they were at one moment, whatever is written afterwards. */
export interface Snapshot {
  entries(): Iterable<readonly [Key, unknown]>;
  /** Its bytes, a few megabytes at a time. */
  file(name: string): AsyncIterable<Uint8Array> | Iterable<Uint8Array>;
  close(): void;
}

/** What outlives the process. docs/stored-format.md lists the keys. */
export interface Store {
  readonly files: Files;
  get(key: Key): unknown;
  /** The values of the keys that start with `prefix`, in the order of their keys. */
  list(prefix: Key): unknown[];
  /** All or nothing, in the order of the calls. It resolves when the writes are on disk. */
  write(writes: Writes): Promise<void>;
  snapshot(): Promise<Snapshot>;
  close(): Promise<void>;
}

class MemoryFiles implements Files {
  readonly files = new Map<string, readonly ArrayBuffer[]>();

  names(): string[] {
    return [...this.files.keys()];
  }

  async write(name: string, chunks: readonly ArrayBuffer[]): Promise<void> {
    this.files.set(name, chunks);
  }

  async read(name: string): Promise<ArrayBuffer[]> {
    return (this.files.get(name) ?? []).map((chunk) => chunk.slice(0));
  }

  async rename(name: string, to: string): Promise<void> {
    this.files.set(to, this.files.get(name) ?? []);
    this.files.delete(name);
  }

  async remove(name: string): Promise<void> {
    this.files.delete(name);
  }
}

/** For `weir run` and the demo. It relies on keys being added in their order, as Weir's are. */
export class MemoryStore implements Store {
  readonly files = new MemoryFiles();
  private readonly values = new Map<string, unknown>();

  get(key: Key): unknown {
    return this.values.get(flatten(key));
  }

  list(prefix: Key): unknown[] {
    return this.keysUnder(prefix).map((key) => this.values.get(key));
  }

  async write({ put = [], remove = [], erase = [] }: Writes): Promise<void> {
    for (const key of erase) this.values.delete(flatten(key));
    for (const key of remove.flatMap((prefix) => this.keysUnder(prefix))) this.values.delete(key);
    for (const [key, value] of put) this.values.set(flatten(key), value);
  }

  async snapshot(): Promise<Snapshot> {
    const [values, files] = [[...this.values], new Map(this.files.files)];
    return {
      entries: () => values.map(([key, value]) => [JSON.parse(`[${key.slice(0, -1)}]`), value] as const),
      file: (name) => (files.get(name) ?? []).map((chunk) => new Uint8Array(chunk)),
      close: () => undefined,
    };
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
