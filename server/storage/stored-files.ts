import type { Files, Key, Store } from './store.js';

/** Other writes get their turn between two of these. */
const PIECE_BYTES = 4 * 1024 * 1024;

export function isOfFile([first]: Key): boolean {
  return first === 'file' || first === 'piece';
}

export function* piecesOfFile(name: string, get: Store['get']): Generator<Uint8Array> {
  for (let number = 0, piece = get(['piece', name, 0]); piece; piece = get(['piece', name, ++number]))
    yield piece as Uint8Array;
}

/** Files as values of a store that has no disk of its own. */
export class StoredFiles implements Files {
  constructor(private readonly store: Store) {}

  names(): string[] {
    return this.store.list(['file']) as string[];
  }

  async write(name: string, chunks: readonly ArrayBuffer[]): Promise<void> {
    let [parts, length, number] = [[] as Uint8Array[], 0, 0];
    const flush = (): Promise<void> =>
      this.store.write({
        remove: number === 0 ? [['piece', name]] : [],
        put: [
          [['file', name], name],
          [['piece', name, number++], Buffer.concat(parts)],
        ],
      });
    for (const chunk of chunks) {
      for (let at = 0; at < chunk.byteLength; at += PIECE_BYTES) {
        const part = new Uint8Array(chunk, at, Math.min(PIECE_BYTES, chunk.byteLength - at));
        if (length + part.length > PIECE_BYTES) {
          await flush();
          [parts, length] = [[], 0];
        }
        parts.push(part);
        length += part.length;
      }
    }
    await flush();
  }

  async read(name: string, lengths: readonly number[]): Promise<ArrayBuffer[]> {
    let number = 0;
    let piece: Uint8Array | undefined = new Uint8Array(0);
    return lengths.map((length) => {
      const chunk = new Uint8Array(length);
      for (let at = 0; at < length; ) {
        if (piece?.length === 0) piece = this.store.get(['piece', name, number++]) as Uint8Array | undefined;
        if (!piece) throw new Error('its end is missing');
        const part: Uint8Array = piece.subarray(0, length - at);
        chunk.set(part, at);
        [at, piece] = [at + part.length, piece.subarray(part.length)];
      }
      return chunk.buffer;
    });
  }

  async rename(name: string, to: string): Promise<void> {
    const pieces = this.store.list(['piece', name]) as Uint8Array[];
    await this.write(
      to,
      pieces.map((piece) => new Uint8Array(piece).buffer),
    );
    await this.remove(name);
  }

  remove(name: string): Promise<void> {
    return this.store.write({ erase: [['file', name]], remove: [['piece', name]] });
  }
}
