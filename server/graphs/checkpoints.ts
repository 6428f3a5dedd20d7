/**
 * A query's checkpoints, and the journal of its decisions, as they are stored.
 *
 * A checkpoint is a file, which counts once its manifest is in the store. The last two are kept, with every decision
 * since the older, so either one leads to the same changes. Checkpoint n holds the decisions of generations below n.
 * Until there are two, the query's beginning serves as the older.
 */
import { extname } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { deserialize, serialize } from 'node:v8';
import { crc32c } from '@node-rs/crc32';
import { type Block, type BlockOrder, SEGMENT_EXTENSION } from '../../runtime/checkpoint/blocks.js';
import type { Decision } from '../../runtime/checkpoint/decisions.js';
import { decodeState, encodeState } from '../../runtime/checkpoint/encoding.js';
import type { Parts, Recovery } from '../../runtime/checkpoint/snapshot.js';
import { QueryFailure } from '../../runtime/query-failure.js';
import { keyOf } from '../storage/keys.js';
import type { Files, Store, Writes } from '../storage/store.js';
import { storageFailure, WeirError } from '../weir-error.js';
import { type Inventory, inventoryOf, isSegmentOf, neededIn, orderFor, type Segment, verify } from './segments.js';

const EXTENSION = '.checkpoint';
const LEAST_IN_BLOCKS = 2 ** 20;
const INVENTORY_PART = 'blocks';
const CHECKED_AT_ONCE = 16 * 1024 * 1024;

export interface Manifest {
  readonly number: number;
  readonly takenAt: number;
  /** The length of each chunk of each part. */
  readonly lengths: readonly (readonly [part: string, lengths: readonly number[]])[];
  readonly checksum: number;
  /** The segments that have its large arrays, each with the bytes that it needs of them. */
  readonly segments?: readonly Segment[];
  /** Those of its bytes that it wrote to segments itself. */
  readonly fresh?: number;
  /** For an embedded log among its sources, the entry to read next. For a named query, the time through which it was read. */
  readonly logEntries: readonly number[];
}

export interface Index {
  /** Newest first. */
  readonly kept: readonly Manifest[];
  /** The oldest generation that the journal has. */
  readonly journalFrom: number;
}

interface JournalEntry {
  readonly generation: number;
  readonly decisions: Uint8Array;
}

function indexOf(store: Store, id: string): Index {
  return (store.get(keyOf(id, 'checkpoints')) as Index | undefined) ?? { kept: [], journalFrom: 0 };
}

function fileOf(id: string, number: number): string {
  return `${id}-${number}${EXTENSION}`;
}

/** Removes the files that a crash left without a manifest. `ids` are all the queries that there are. */
export async function removeStrayFiles(store: Store, ids: readonly string[]): Promise<void> {
  const wanted = new Set(ids.flatMap((id) => filesOf(id, indexOf(store, id))));
  for (const name of store.files.names())
    if ([EXTENSION, SEGMENT_EXTENSION].includes(extname(name)) && !wanted.has(name)) await store.files.remove(name);
}

export function filesOf(id: string, { kept }: Index): string[] {
  return kept.flatMap(({ number, segments = [] }) => [fileOf(id, number), ...segments.map(([name]) => name)]);
}

export function withLatestOnly(index: Index): Index {
  const [latest] = index.kept;
  return latest ? { kept: [latest], journalFrom: latest.number } : index;
}

/** Copies the checkpoints to files that have no directory, each with its large arrays in it. */
export async function withoutSegments(id: string, index: Index, from: Files, to: Files): Promise<Index> {
  const source = { directory: from.directory, allocate: (bytes: number) => new ArrayBuffer(bytes) };
  const kept: Manifest[] = [];
  for (const manifest of index.kept) {
    const stored = [...(await partsIn(from, id, manifest))].filter(([part]) => part !== INVENTORY_PART);
    const parts = new Map(
      stored.map(([part, chunks]) => [part, manifest.segments ? encodeState(decodeState(chunks, source)) : chunks]),
    );
    await to.write(fileOf(id, manifest.number), [...parts.values()].flat());
    kept.push({ ...manifest, ...(await contentsOf(parts)), segments: undefined, fresh: undefined });
  }
  return { ...index, kept };
}

async function contentsOf(parts: Parts): Promise<Pick<Manifest, 'lengths' | 'checksum'>> {
  const lengths = [...parts].map(([part, each]) => [part, each.map(({ byteLength }) => byteLength)] as const);
  return { lengths, checksum: await checksumOf([...parts.values()].flat()) };
}

async function partsIn(files: Files, id: string, { number, lengths, checksum }: Manifest): Promise<Parts> {
  const chunks = await files.read(
    fileOf(id, number),
    lengths.flatMap(([, own]) => own),
  );
  if ((await checksumOf(chunks)) !== checksum) throw new Error('its checksum is wrong');
  return new Map(lengths.map(([part, own]) => [part, chunks.splice(0, own.length)]));
}

function generationsBetween(before: Index, after: Index): number[] {
  return Array.from({ length: after.journalFrom - before.journalFrom }, (_, at) => before.journalFrom + at);
}

/** The blocks that a checkpoint's parts refer to. */
export interface Written {
  readonly order: BlockOrder;
  readonly blocks: readonly Block[];
}

export class Checkpoints {
  private index: Index;
  /** That of the journal, which no checkpoint's number is above. */
  generation: number;
  private recorded = 0;
  private isClosed = false;
  /** By the numbers of their checkpoints, those that have been written or read since the start. */
  private readonly inventories = new Map<number, Inventory>();
  private hasOrdered = false;

  constructor(
    private readonly store: Store,
    private readonly id: string,
  ) {
    this.index = indexOf(store, id);
    this.generation = 1 + Math.max(this.latest?.number ?? 0, this.journal().at(-1)?.generation ?? 0);
  }

  get latest(): Manifest | undefined {
    return this.index.kept[0];
  }

  /** The number of the oldest that a recovery may go on from, or 0 for the query's beginning. */
  get oldest(): number {
    return this.index.journalFrom;
  }

  /** The place in `logEntries` from which a recovery may go on, unless that is the query's beginning. */
  placeNeeded(source: number): number | undefined {
    const { kept, journalFrom } = this.index;
    return journalFrom === 0 ? undefined : kept[kept.length - 1].logEntries[source];
  }

  /** Gives the write that stores them, which may be tried more than once. */
  entryFor(decisions: readonly Decision[]): Writes {
    const { generation } = this;
    const entry: JournalEntry = { generation, decisions: serialize(decisions) };
    return { put: [[keyOf(this.id, 'decisions', generation, this.recorded++), entry]] };
  }

  /** Ends a generation of the journal, and gives the number of the checkpoint that is to hold it. */
  cut(): number {
    return ++this.generation;
  }

  /** Gives nothing while its state is so small that one file serves better. Once it has given one, it always does. */
  orderBlocks(stateBytes: number): BlockOrder | undefined {
    const { directory } = this.store.files;
    this.hasOrdered ||= stateBytes >= LEAST_IN_BLOCKS;
    return directory && this.hasOrdered ? orderFor(this.id, directory, this.base) : undefined;
  }

  async save(number: number, own: Parts, logEntries: readonly number[], written?: Written): Promise<void> {
    const { store, id, latest, index: before } = this;
    const inventory = written && (await inventoryOf(written.order, written.blocks, this.base));
    const parts = inventory ? new Map([...own, [INVENTORY_PART, encodeState(inventory)]]) : own;
    const chunks = [...parts.values()].flat();
    const segments = inventory && [...neededIn(inventory.blocks)];
    const fresh = segments?.reduce(
      (sum, [name, bytes]) => sum + (written && name.startsWith(written.order.name) ? bytes : 0),
      0,
    );
    const manifest = { number, ...(await contentsOf(parts)), takenAt: Date.now(), logEntries, segments, fresh };
    const index = { kept: latest ? [manifest, latest] : [manifest], journalFrom: latest?.number ?? before.journalFrom };
    try {
      await store.files.write(fileOf(id, number), chunks);
      if (this.isClosed) throw new Error('the query has stopped');
      const remove = generationsBetween(before, index).map((generation) => keyOf(id, 'decisions', generation));
      await store.write({ remove, put: [[keyOf(id, 'checkpoints'), index]] });
    } catch (error) {
      await store.files.remove(fileOf(id, number));
      throw error instanceof WeirError ? error : storageFailure(error);
    }
    this.index = index;
    if (inventory) this.inventories.set(number, inventory);
    for (const old of before.kept.slice(1)) {
      this.inventories.delete(old.number);
      await store.files.remove(fileOf(id, old.number));
    }
  }

  /** From now on no recovery goes back beyond the latest. */
  async forgetEarlier(): Promise<void> {
    const { store, id, index: before } = this;
    const [index, earlier] = [withLatestOnly(before), before.kept.slice(1)];
    const remove = generationsBetween(before, index).map((generation) => keyOf(id, 'decisions', generation));
    await store.write({ remove, put: [[keyOf(id, 'checkpoints'), index]] });
    this.index = index;
    for (const { number } of earlier) await store.files.remove(fileOf(id, number));
  }

  /** Removes the segments that no checkpoint needs any more, such as those of one that was given up. */
  async sweep(needed = filesOf(this.id, this.index)): Promise<void> {
    const { files } = this.store;
    for (const name of this.hasOrdered ? files.names() : [])
      if (isSegmentOf(this.id, name) && !needed.includes(name)) await files.remove(name);
  }

  /** From the newest checkpoint that is whole. Those passed over are renamed, and never deleted. */
  async load(onDamage: (message: string) => void): Promise<Recovery> {
    const { store, id } = this;
    const { kept, journalFrom } = this.index;
    const problems: string[] = [];
    let parts: Parts | undefined;
    for (const manifest of kept) {
      parts = await this.read(manifest).catch((error: Error) => {
        problems.push(`Checkpoint ${fileOf(id, manifest.number)} is damaged: ${error.message}.`);
        return undefined;
      });
      if (parts) break;
    }
    if (!parts && journalFrom > 0)
      throw new QueryFailure(
        'damaged_checkpoint',
        `${problems.join(' ')} Nothing was changed. Restore the files and restart, or drop the query and create it anew.`,
      );
    for (const [at, problem] of problems.entries()) {
      const name = fileOf(id, kept[at].number);
      await store.files.rename(name, `${name}.damaged`).catch(() => undefined);
      onDamage(`${problem} The query went on from ${parts ? 'the one before' : 'its beginning'}.`);
    }
    this.index = { kept: kept.slice(problems.length), journalFrom };
    const entries = this.journal().filter(({ generation }) => generation >= (this.latest?.number ?? 0));
    return { parts: parts ?? new Map(), decisions: entries.flatMap(({ decisions }) => deserialize(decisions)) };
  }

  /** Nothing more is written to the store. */
  close(): void {
    this.isClosed = true;
  }

  async removeFiles(): Promise<void> {
    for (const name of filesOf(this.id, this.index)) await this.store.files.remove(name);
    await this.sweep([]);
  }

  private get base(): Inventory | undefined {
    return this.inventories.get(this.index.kept[1]?.number);
  }

  private journal(): JournalEntry[] {
    return this.store.list(keyOf(this.id, 'decisions')) as JournalEntry[];
  }

  private async read(manifest: Manifest): Promise<Parts> {
    const parts = await partsIn(this.store.files, this.id, manifest);
    const listed = parts.get(INVENTORY_PART);
    if (listed) {
      const inventory = decodeState(listed) as Inventory;
      await verify(this.store.files.directory as string, inventory);
      this.inventories.set(manifest.number, inventory);
      this.hasOrdered = true;
    }
    return parts;
  }
}

/** Sockets get their turn between the slices of a large state. */
async function checksumOf(chunks: readonly ArrayBuffer[]): Promise<number> {
  let [checksum, sinceTurn] = [0, 0];
  for (const chunk of chunks) {
    for (let at = 0; at < chunk.byteLength; at += CHECKED_AT_ONCE) {
      const slice = Buffer.from(chunk, at, Math.min(CHECKED_AT_ONCE, chunk.byteLength - at));
      checksum = crc32c(slice, checksum);
      sinceTurn += slice.length;
      if (sinceTurn >= CHECKED_AT_ONCE) sinceTurn = await setImmediate(0);
    }
  }
  return checksum;
}
