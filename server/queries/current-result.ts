import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { type Layout, layoutOf } from '../../runtime/batch/column.js';
import { concat } from '../../runtime/batch/merging.js';
import { packedBytes, unpackBytes } from '../../runtime/batch/packing.js';
import { withoutTies } from '../../runtime/batch/row-code.js';
import { sortedRows, sorting } from '../../runtime/batch/sorting.js';
import { netInstants } from '../../runtime/operators/net.js';
import { bytesHeld, type Durable, restoreState, saveState } from '../../runtime/state/durable.js';
import { RowBag } from '../../runtime/state/row-bag.js';
import { LiveWindow } from '../windows/live-window.js';

const MOST_PIECES = 64;

export interface SavedResult {
  readonly bag: unknown;
  readonly events?: Uint8Array;
}

/** What a query's changes add up to: a relation's rows, or its latest events. */
export class CurrentResult {
  private readonly layout: Layout;
  private readonly bag: RowBag;
  private events: Batch[] = [];
  private eventCount = 0;
  private snapshot?: Batch;
  /** For a relation that one-off SELECTs can read. */
  live?: LiveWindow;

  constructor(
    private readonly plan: PhysicalPlan,
    private readonly eventsKept: number,
  ) {
    this.layout = layoutOf([...plan.columns.map(({ type }) => type), ...plan.unshown]);
    this.bag = new RowBag(this.layout);
  }

  /** Equal rows may count as one. */
  get size(): number {
    return this.bag.size + this.eventCount;
  }

  get bytes(): number {
    return bytesHeld(this.bag) + (this.live?.bytes ?? 0);
  }

  /** What can spill. */
  get arrays(): readonly Durable[] {
    return [this.bag, ...(this.live?.indexes.values() ?? [])];
  }

  openToReads(subWindowRows?: number): LiveWindow {
    this.live ??= new LiveWindow(this.bag, subWindowRows);
    return this.live;
  }

  apply(batch: Batch): void {
    this.snapshot = undefined;
    if (this.plan.kind === 'relation') {
      if (this.live) this.live.apply(batch);
      else for (let row = 0; row < batch.size; row++) this.bag.add(batch.columns, row, batch.weight[row]);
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
    return { bag: saveState(this.bag), events: this.eventCount > 0 ? packedBytes(this.latestEvents()) : undefined };
  }

  restore({ bag, events }: SavedResult): void {
    restoreState(this.bag, bag);
    this.live?.rebuild();
    this.snapshot = undefined;
    if (events) this.apply(unpackBytes(events));
  }

  /** In ORDER BY's order. Without one, events are in time order and a relation's rows in order of their values. */
  rows(): Batch {
    this.snapshot ??= this.sorted();
    return this.snapshot;
  }

  unsorted(): Batch {
    return this.plan.kind === 'relation' ? this.bag.toBatch() : this.latestEvents();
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

/** Drops the columns that only ORDER BY needs. Rows that differed only there are netted again. */
export function shownChanges(plan: PhysicalPlan, batch: Batch): Batch {
  if (plan.unshown.length === 0) return batch;
  const layout = layoutOf(plan.columns.map(({ type }) => type));
  const shown = batch.withColumns(batch.columns.slice(0, layout.length));
  const netted = netInstants(shown, sorting(layout, withoutTies(layout, [])));
  if (netted.size === shown.size) return shown;
  // In an instant in which nothing merged, ORDER BY's order can stay.
  const instants: Batch[] = [];
  for (let from = 0, to = 0; from < shown.size; from = to) {
    to = shown.endOfInstant(from);
    const time = shown.start[from];
    const [first, last] = [netted.countThrough(time - 1), netted.countThrough(time)];
    instants.push(last - first === to - from ? shown.slice(from, to) : netted.slice(first, last));
  }
  return concat(instants);
}
