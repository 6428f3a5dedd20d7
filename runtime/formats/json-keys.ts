import type { Source } from '../../planner/physical/plan.js';
import { FAILED, type JsonScanner } from './json-scanner.js';

export const UNDECLARED = -1;
const MOST_KEYS = 512;

export interface Key {
  /** Its spelling from the opening quote through the colon, as 32-bit words of which the last may overlap. */
  readonly words: Int32Array;
  readonly length: number;
  readonly column: number;
  /** The key that came after it last time. */
  next: Key | undefined;
}

/** Finds the column for each key. Records mostly repeat their keys in order, so it guesses the next and only checks. */
export class JsonKeys {
  /** Stands before a record's first key. */
  readonly opening: Key = { words: new Int32Array(0), length: 0, column: UNDECLARED, next: undefined };
  private readonly columns: ReadonlyMap<string, number>;
  private readonly known = new Map<string, Key>();
  private readonly seen = new Set<number>();

  constructor(
    private readonly source: Source,
    private readonly scanner: JsonScanner,
  ) {
    this.columns = new Map(source.columns.map(({ name }, index) => [name.toLowerCase(), index]));
  }

  /** The declared columns that no record has had a field for. */
  get unseen(): string[] {
    return this.source.columns.filter((_, index) => !this.seen.has(index)).map(({ name }) => name);
  }

  columnOf(name: string): number {
    const column = this.columns.get(name.toLowerCase()) ?? this.columns.get(name.trim().toLowerCase()) ?? UNDECLARED;
    this.seen.add(column);
    return column;
  }

  after(previous: Key, at: number): Key | undefined {
    const guess = previous.next;
    if (guess !== undefined && this.matches(guess, at)) return guess;
    previous.next = this.learn(at);
    return previous.next;
  }

  private matches({ words, length }: Key, at: number): boolean {
    const { scanner } = this;
    const last = words.length - 1;
    if (at + length - 4 > scanner.lastWord) return false;
    for (let index = 0; index < last; index++)
      if (scanner.words.getInt32(at + 4 * index, true) !== words[index]) return false;
    return scanner.words.getInt32(at + length - 4, true) === words[last];
  }

  private learn(at: number): Key | undefined {
    const { bytes } = this.scanner;
    const end = this.scanner.string(at);
    const length = end + 1 - at;
    if (end === FAILED || bytes[end] !== 58 || length < 4) return undefined;
    const name = bytes.toString('utf8', at + 1, end - 1);
    let key = this.known.get(name);
    if (!key && this.known.size < MOST_KEYS + this.columns.size) {
      const words = Int32Array.from({ length: Math.ceil(length / 4) }, (_, index) =>
        bytes.readInt32LE(at + Math.min(4 * index, length - 4)),
      );
      key = { words, length, column: this.columnOf(name), next: undefined };
      this.known.set(name, key);
    }
    return key;
  }
}
