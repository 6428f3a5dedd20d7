/** Brings a data directory up to the present format. Each step is one transaction, so a crash repeats it whole. */
import { bytesOf } from '../../runtime/batch/batch.js';
import { unpackBytes } from '../../runtime/batch/packing.js';
import { WeirError } from '../weir-error.js';
import { keyOf } from './keys.js';
import type { Key, Store } from './store.js';

type Puts = [Key, unknown][];

/** The first that was released, and the commit that was. */
const [OLDEST, ITS_RELEASE] = [5, 'fde7930'];

/** The first leads from the oldest format to the next. */
const STEPS: readonly ((store: Store) => Puts)[] = [(store) => [...markDefinitions(store), ...describePieces(store)]];

export const FORMAT_VERSION = OLDEST + STEPS.length;

/** It is there from the first write of `weir restore` until the last. */
export const RESTORING: Key = ['restoring'];

/** `flag` is the one that chose `place`. */
export async function migrate(store: Store, place: string, flag: string): Promise<void> {
  if (store.get(RESTORING))
    throw new WeirError(
      500,
      'restore_unfinished',
      `${place} holds only a part of a backup.`,
      'Run weir restore again, and let it end.',
    );
  const stored = store.get(['format']) as number | undefined;
  if (!((stored ?? FORMAT_VERSION) <= FORMAT_VERSION)) {
    const message = `${place} has data format ${stored}, and this Weir reads format ${FORMAT_VERSION}.`;
    throw new WeirError(500, 'newer_format', message, `Upgrade Weir, or choose another ${flag}. Nothing was changed.`);
  }
  if (stored !== undefined && stored < OLDEST) {
    const message = `${place} has data format ${stored}, and this Weir reads formats from ${OLDEST} on.`;
    const hint = `Start Weir ${ITS_RELEASE} on it, and stop that with Ctrl-C, which upgrades it to format ${OLDEST}. Nothing was changed.`;
    throw new WeirError(500, 'older_format', message, hint);
  }
  if (stored === undefined) await store.write({ put: [[['format'], FORMAT_VERSION]] });
  for (let version = stored ?? FORMAT_VERSION; version < FORMAT_VERSION; version++)
    await store.write({ put: [...STEPS[version - OLDEST](store), [['format'], version + 1]] });
}

function definitionsIn(store: Store): { kind: string; sequence: number; sql: string; id: string }[] {
  return store.list(['definition']) as ReturnType<typeof definitionsIn>;
}

/**
 * A query's checkpoints fit only a plan that runs the text of the named queries that it reads. Format 6 also spells out
 * Debezium's bytes and times in TEXT columns, and a table that had both spellings would double its keys.
 */
function markDefinitions(store: Store): Puts {
  return definitionsIn(store).flatMap((definition): Puts => {
    const { kind, sql, sequence } = definition;
    const mark = kind === 'query' ? { standsAlone: true } : /debezium/i.test(sql) && { keepsEncoding: true };
    return mark ? [[['definition', sequence], { ...definition, ...mark }]] : [];
  });
}

/** A change log is no longer read whole at the start. */
function describePieces(store: Store): Puts {
  return definitionsIn(store).flatMap(({ kind, id }) => {
    const stored = (kind === 'query' ? store.list(keyOf(id, 'changes')) : []) as {
      batch: Uint8Array;
      addedAt: number;
    }[];
    return stored.map(({ batch: packed, addedAt }): Puts[number] => {
      const batch = unpackBytes(packed);
      const lastTime = batch.lastStart;
      return [keyOf(id, 'pieces', lastTime), { lastTime, rows: batch.size, bytes: bytesOf(batch), addedAt }];
    });
  });
}
