import { packedBytes, unpackBytes } from '../../runtime/batch/packing.js';
import type { ChangeLog } from '../queries/change-log.js';
import type { Key, Store, Writes } from '../storage/store.js';
import { keyOf } from './checkpoints.js';

interface StoredPiece {
  readonly batch: Uint8Array;
  readonly addedAt: number;
}

/** A change log's copy on disk. It is brought up to date with each checkpoint, since a replay gives what follows. */
export class StoredChanges {
  /** The last time of each piece that is stored. */
  private times: number[] = [];
  /** Pieces that follow the checkpoint which was restored, and will be made again. */
  private outdated: number[] = [];

  constructor(
    private readonly store: Store,
    private readonly id: string,
    private readonly changes: ChangeLog,
  ) {}

  /** Whether retention has dropped pieces that are still stored. */
  get holdsDropped(): boolean {
    return this.times[0] <= this.changes.droppedThrough;
  }

  restore(watermark: number): void {
    const { store, id, changes } = this;
    changes.droppedThrough = Math.min(
      watermark - 1,
      (store.get(keyOf(id, 'dropped')) as number | undefined) ?? -Infinity,
    );
    for (const piece of store.list(keyOf(id, 'changes')) as StoredPiece[]) {
      const batch = unpackBytes(piece.batch);
      (batch.lastStart < watermark ? this.times : this.outdated).push(batch.lastStart);
      if (batch.lastStart < watermark) changes.append(batch, piece.addedAt);
    }
  }

  /** `done` must be called if the writes succeed. Without `withNew`, they only remove. */
  update(withNew: boolean): { writes: Writes; done(): void } {
    const { id, changes, times } = this;
    const fresh = withNew ? changes.settle(times.at(-1) ?? -Infinity) : [];
    const { droppedThrough } = changes;
    const put = fresh.map(({ batch, addedAt }): [Key, StoredPiece] => [
      keyOf(id, 'changes', batch.lastStart),
      { batch: packedBytes(batch), addedAt },
    ]);
    const erase = [...times.filter((time) => time <= droppedThrough), ...this.outdated].map((time) =>
      keyOf(id, 'changes', time),
    );
    return {
      writes: { erase, put: [...put, [keyOf(id, 'dropped'), droppedThrough]] },
      done: () => {
        this.times = [...times.filter((time) => time > droppedThrough), ...fresh.map(({ batch }) => batch.lastStart)];
        this.outdated = [];
      },
    };
  }
}
