/**
 * A replacement's first checkpoint is from before its cut, and has the rows that it gave unpublished. The *bridge* is
 * stored with the cut, and takes those rows on to where the result's log ends. It goes once no kept checkpoint needs it.
 */
import type { Batch } from '../../runtime/batch/batch.js';
import { packedBytes, unpackBytes } from '../../runtime/batch/packing.js';
import type { SavedCollection } from '../results/collection.js';
import { keyOf } from '../storage/keys.js';
import type { Key, Store } from '../storage/store.js';
import type { Member, SavedMember } from './member.js';

/** The result just after the cut. Checkpoints up to the number `lastCheckpoint` may be from before. */
export interface BridgeEnd extends Omit<SavedCollection, 'result'> {
  readonly lastCheckpoint: number;
}

export function bridgeEntries(id: string, end: BridgeEnd, changes: readonly Batch[]): [Key, unknown][] {
  return [
    [keyOf(id, 'bridge', 'end'), end],
    ...changes.map((batch, at): [Key, unknown] => [keyOf(id, 'bridge', 'changes', at), packedBytes(batch)]),
  ];
}

export function restoreOverBridge(store: Store, id: string, member: Member, saved: SavedMember): void {
  const { result } = member;
  member.restore({ ...saved, ...(store.get(keyOf(id, 'bridge', 'end')) as BridgeEnd) });
  if (result.plan.kind === 'events') result.showLatestEvents();
  for (const bytes of store.list(keyOf(id, 'bridge', 'changes')) as Uint8Array[])
    result.rows.apply(unpackBytes(bytes).since(saved.watermark));
}

/** `oldest` is the number of the oldest checkpoint that is kept. */
export async function dropBridge(store: Store, id: string, oldest: number): Promise<void> {
  const end = store.get(keyOf(id, 'bridge', 'end')) as BridgeEnd | undefined;
  if (end && oldest > end.lastCheckpoint) await store.write({ remove: [keyOf(id, 'bridge')] });
}
