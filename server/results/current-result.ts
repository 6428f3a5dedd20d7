import type { IndexDefinition } from '../../planner/physical/access-path.js';
import type { PhysicalPlan, ResultPartitions } from '../../planner/physical/plan.js';
import { type Batch, filled } from '../../runtime/batch/batch.js';
import { type Column, type Layout, layoutOf } from '../../runtime/batch/column.js';
import { concat } from '../../runtime/batch/merging.js';
import { packedBytes, unpackBytes } from '../../runtime/batch/packing.js';
import { withoutTies } from '../../runtime/batch/row-code.js';
import { sortedRows, sorting } from '../../runtime/batch/sorting.js';
import { type Durable, restoreState, saveState, sizeOf } from '../../runtime/memory/durable.js';
import { netInstants } from '../../runtime/operators/net.js';
import { RowBag } from '../../runtime/state/row-bag.js';
import { LiveWindow } from './windows/live-window.js';
import { ResultGrid } from './windows/result-grid.js';
import { PinnedScan } from './windows/scans.js';

const MOST_PIECES = 64;

export interface SavedResult {
  /** Or a list of them, for one in partitions. */
  readonly bag: unknown;
  readonly events?: Uint8Array;
}

/** What a query's changes add up to: a relation's rows, or its latest events. */
export class CurrentResult {
  private readonly layout: Layout;
  /** One for each partition. */
  private readonly bags: readonly RowBag[];
  readonly grid?: ResultGrid;
  private events: Batch[] = [];
  private eventCount = 0;
  private snapshot?: Batch;
  private scans: readonly PinnedScan[] = [];
  private subWindowRows?: number;
  /** For a relation that one-off SELECTs can read, each of its partitions. */
  live?: readonly LiveWindow[];

  constructor(
    private readonly plan: PhysicalPlan,
    private readonly eventsKept: number,
    partitions?: ResultPartitions,
  ) {
    this.layout = layoutOf([...plan.columns.map(({ type }) => type), ...plan.unshown]);
    this.bags = Array.from(
      { length: partitions ? partitions.rows * partitions.columns : 1 },
      () => new RowBag(this.layout),
    );
    this.grid = partitions && new ResultGrid(partitions, this.bags, (...change) => this.change(...change));
  }

  /** Equal rows may count as one. */
  get size(): number {
    return this.bags.reduce((sum, { size }) => sum + size, this.eventCount);
  }

  get bytes(): number {
    return (this.live ?? []).reduce((sum, { bytes }) => sum + bytes, sizeOf(this.bags).stateBytes);
  }

  /** What can spill. */
  get arrays(): readonly Durable[] {
    return [...this.bags, ...(this.live ?? []).flatMap(({ indexes }) => [...indexes.values()])];
  }

  openToReads(subWindowRows?: number): void {
    this.subWindowRows = subWindowRows;
    this.live = this.bags.map((bag) => new LiveWindow(bag, subWindowRows));
  }

  /** Resolves once reads can use it. */
  async addIndex(index: IndexDefinition): Promise<void> {
    await Promise.all(this.live?.map((window) => window.addIndex(index)) ?? []);
  }

  dropIndex(name: string): void {
    for (const window of this.live ?? []) window.dropIndex(name);
  }

  apply(batch: Batch): void {
    this.snapshot = undefined;
    if (this.plan.kind === 'relation') {
      const { size, columns, weight } = batch;
      if (this.grid) this.grid.apply(batch);
      else for (let row = 0; row < size; row++) this.change(0, columns, row, weight[row]);
      for (const { subWindows } of this.live ?? []) subWindows.tidy();
      return;
    }
    this.events.push(batch);
    this.eventCount += batch.size;
    while (this.eventCount - this.events[0].size >= this.eventsKept) this.eventCount -= this.events.shift()?.size ?? 0;
    if (this.events.length > MOST_PIECES && this.eventsKept !== Infinity)
      this.events = [this.trimmed(concat(this.events))];
  }

  /** It shares memory with this result, so it must be encoded before the next change. */
  save(): SavedResult {
    return {
      bag: saveState(this.grid ? this.bags : this.bags[0]),
      events: this.eventCount > 0 ? packedBytes(this.latestEvents()) : undefined,
    };
  }

  restore({ bag, events }: SavedResult): void {
    for (const [at, saved] of [bag].flat().entries()) restoreState(this.bags[at], saved);
    for (const window of this.live ?? []) window.rebuild();
    this.snapshot = undefined;
    if (events) this.apply(unpackBytes(events));
  }

  /** In ORDER BY's order. Without one, events are in time order and a relation's rows in order of their values. */
  rows(): Batch {
    this.snapshot ??= this.sorted();
    return this.snapshot;
  }

  /** A relation's rows, as if they had all come at this instant. */
  asChanges(time: number): Batch {
    const { layout, plan } = this;
    const all = this.unsorted();
    if (all.size === 0) return all;
    return netInstants(
      all.withTimes(filled(all.size, time), 'never'),
      sorting(layout, withoutTies(layout, plan.orderBy)),
    );
  }

  /** These columns of a relation's present rows, to be read while it changes. */
  pin(columns: readonly number[]): PinnedScan {
    const scan: PinnedScan = new PinnedScan(this.bags, columns, this.subWindowRows, () => {
      this.scans = this.scans.filter((each) => each !== scan);
    });
    this.scans = [...this.scans, scan];
    return scan;
  }

  unsorted(): Batch {
    return this.plan.kind === 'relation' ? concat(this.bags.map((bag) => bag.toBatch())) : this.latestEvents();
  }

  private change(partition: number, columns: readonly Column[], row: number, weight: number): void {
    const { scans, live } = this;
    const id = this.bags[partition].open(columns, row);
    for (let at = 0; at < scans.length; at++) scans[at].take(partition, id);
    if (live) live[partition].change(id, weight);
    else this.bags[partition].change(id, weight);
  }

  private sorted(): Batch {
    const { kind, orderBy } = this.plan;
    const batch = this.unsorted();
    const keys = kind === 'relation' ? withoutTies(this.layout, orderBy) : orderBy;
    return batch.gather(sortedRows(batch, sorting(this.layout, keys)));
  }

  private trimmed(all: Batch): Batch {
    this.eventCount = Math.min(all.size, this.eventsKept);
    return all.slice(all.size - this.eventCount, all.size);
  }

  private latestEvents(): Batch {
    const all = concat(this.events);
    const weight = all.weight.slice(0, all.size);
    let from = all.size;
    for (let room = this.eventsKept; room > 0 && from > 0; room -= weight[from]) {
      from--;
      weight[from] = Math.min(weight[from], room);
    }
    return all.withWeights(weight).slice(from, all.size);
  }
}
