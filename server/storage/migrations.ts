/** Brings a data directory up to the present format. Each step is one transaction, so a crash repeats it whole. */
import { WeirError } from '../weir-error.js';
import type { Key, Store } from './store.js';

type Puts = [Key, unknown][];

/** For a format that only adds to the one before. Its number still keeps an older Weir from misreading it. */
const unchanged = (): Puts => [];

/** The first leads from format 1 to format 2. */
const STEPS: readonly ((store: Store) => Puts)[] = [measureLogs, unchanged, unchanged, unchanged, keepEncodings];

export const FORMAT_VERSION = STEPS.length + 1;

/** `flag` is the one that chose `place`. */
export async function migrate(store: Store, place: string, flag: string): Promise<void> {
  const stored = store.get(['format']) as number | undefined;
  if (!((stored ?? FORMAT_VERSION) <= FORMAT_VERSION)) {
    const message = `${place} has data format ${stored}, and this Weir reads format ${FORMAT_VERSION}.`;
    throw new WeirError(500, 'newer_format', message, `Upgrade Weir, or choose another ${flag}. Nothing was changed.`);
  }
  if (stored === undefined) await store.write({ put: [[['format'], FORMAT_VERSION]] });
  for (let version = stored ?? FORMAT_VERSION; version < FORMAT_VERSION; version++)
    await store.write({ put: [...STEPS[version - 1](store), [['format'], version + 1]] });
}

/** Retention needs to know where a log starts and how large it is. Entries that have no date count as written now. */
function measureLogs(store: Store): Puts {
  return (store.list(['definition']) as { sequence: number }[]).flatMap(({ sequence }): Puts => {
    const head = store.get(['log', sequence, 'head']) as { entries: number } | undefined;
    if (!head) return [];
    let bytes = 0;
    for (let entry = 0; entry < head.entries; entry++)
      bytes += (store.get(['log', sequence, 'entry', entry]) as { batch?: Uint8Array }).batch?.length ?? 0;
    return [[['log', sequence, 'head'], { ...head, firstEntry: 0, firstRow: 0, bytes, datedFrom: Date.now() }]];
  });
}

/** Format 6 spells out Debezium's bytes and times in TEXT columns. A table that had both spellings would double its keys. */
function keepEncodings(store: Store): Puts {
  return (store.list(['definition']) as { kind: string; sequence: number; sql: string }[])
    .filter(({ kind, sql }) => kind === 'source' && /debezium/i.test(sql))
    .map((definition) => [['definition', definition.sequence], { ...definition, keepsEncoding: true }]);
}
