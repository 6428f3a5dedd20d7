import type { Batch } from '../../runtime/batch/batch.js';
import { packedBytes, unpackBytes } from '../../runtime/batch/packing.js';
import { keyOf } from '../storage/keys.js';
import type { Key, Store } from '../storage/store.js';

/** Some whole instants of a change log. */
export interface Piece {
  readonly lastTime: number;
  readonly rows: number;
  readonly bytes: number;
  /** By the wall clock. */
  readonly addedAt: number;
  /** That of the rows before it. Not there before format 6. */
  readonly digest?: number;
}

/** The pieces of a change log that are in the store. Each is described apart, so that a start need not read its rows. */
export class StoredChanges {
  /** The last times of those that are there. */
  private times: number[] = [];
  /** Those that follow the checkpoint which was restored. A replay makes them again, perhaps cut elsewhere. */
  private outdated: number[] = [];
  private droppedThrough = -Infinity;

  constructor(
    private readonly store: Store,
    private readonly id: string,
  ) {}

  /** Gives what comes before `watermark`. */
  load(watermark: number): { pieces: Piece[]; droppedThrough: number } {
    const { store, id } = this;
    const all = store.list(keyOf(id, 'pieces')) as Piece[];
    const pieces = all.filter(({ lastTime }) => lastTime < watermark);
    this.times = pieces.map(({ lastTime }) => lastTime);
    this.outdated = all.slice(pieces.length).map(({ lastTime }) => lastTime);
    this.droppedThrough = (store.get(keyOf(id, 'dropped')) as number | undefined) ?? -Infinity;
    return { pieces, droppedThrough: Math.min(watermark - 1, this.droppedThrough) };
  }

  batchOf({ lastTime }: Piece): Batch {
    return unpackBytes((this.store.get(keyOf(this.id, 'changes', lastTime)) as { batch: Uint8Array }).batch);
  }

  hasAnyThrough(time: number): boolean {
    return this.times[0] <= time;
  }

  /** For pieces that are to be stored together with something else. `noteStored` is called once they are. */
  entriesFor(fresh: readonly (Piece & { readonly batch?: Batch })[]): [Key, unknown][] {
    return fresh.flatMap(({ lastTime, rows, bytes, addedAt, digest, batch }): [Key, unknown][] => [
      [keyOf(this.id, 'pieces', lastTime), { lastTime, rows, bytes, addedAt, digest }],
      [keyOf(this.id, 'changes', lastTime), { batch: packedBytes(batch as Batch) }],
    ]);
  }

  noteStored(fresh: readonly Piece[]): void {
    this.times = [...this.times, ...fresh.map(({ lastTime }) => lastTime)];
  }

  /** `fresh` follow those that it has, or else `droppedThrough`. */
  async write(fresh: readonly (Piece & { readonly batch?: Batch })[], droppedThrough: number): Promise<void> {
    const { id, times, outdated } = this;
    if (fresh.length + outdated.length === 0 && droppedThrough === this.droppedThrough) return;
    const put = this.entriesFor(fresh);
    const gone = [...times.filter((time) => time <= droppedThrough), ...outdated];
    await this.store.write({
      erase: gone.flatMap((time) => [keyOf(id, 'pieces', time), keyOf(id, 'changes', time)]),
      put: [...put, [keyOf(id, 'dropped'), droppedThrough]],
    });
    this.times = this.times.filter((time) => time > droppedThrough);
    this.noteStored(fresh);
    [this.outdated, this.droppedThrough] = [[], droppedThrough];
  }
}
