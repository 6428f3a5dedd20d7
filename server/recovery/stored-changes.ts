import { packedBytes, unpackBytes } from '../../runtime/batch/packing.js';
import type { RunningQuery } from '../queries/running-query.js';
import type { Key, Store } from '../storage/store.js';
import { keyOf } from './checkpoints.js';
import type { Published, Scope, Update } from './keeper.js';

interface StoredPiece {
  readonly batch: Uint8Array;
  readonly addedAt: number;
}

/** A change log's copy on disk. It is brought up to date with each checkpoint, since a replay gives what follows. */
export class StoredChanges implements Published {
  /** The last time of each piece that is stored. */
  private times: number[] = [];
  /** Pieces that follow the checkpoint which was restored, and will be made again. */
  private outdated: number[] = [];

  constructor(
    private readonly store: Store,
    private readonly id: string,
    private readonly query: RunningQuery,
  ) {}

  get isHeld(): boolean {
    return this.query.isHeld;
  }

  trim(): boolean {
    const { changes } = this.query;
    changes.trim();
    return this.times[0] <= changes.droppedThrough;
  }

  restore(watermark: number): void {
    const { store, id } = this;
    const { changes } = this.query;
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

  update(scope: Scope): Update {
    const { id, times } = this;
    const { changes } = this.query;
    const fresh = scope === 'all' ? changes.settle(times.at(-1) ?? -Infinity) : [];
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
