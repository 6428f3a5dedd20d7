/** A query's result as an array that keeps itself up to date. It is always the result of one instant. */
import { stringifyExact } from './exact-json.js';
import type { FollowOptions } from './query.js';
import { rowOrder } from './row-order.js';
import type { AnyRow, Schema, SortKey, Update } from './types.js';

const EVENTS_KEPT = 1000;

export interface LiveOptions extends Pick<FollowOptions, 'every'> {
  /** How many of the latest events to hold. The default is 1,000. A relation is held whole. */
  readonly events?: number;
}

interface Entry {
  readonly row: AnyRow;
  count: number;
}

export class LiveRows<Row = AnyRow> {
  /** The instant that `rows` shows, or null before any input. */
  time: number | null = null;
  state: 'connecting' | 'live' | 'reconnecting' | 'ended' | 'failed' = 'connecting';
  error?: Error;
  /** Resolves when the state has become `ended` or `failed`. */
  readonly ended: Promise<void>;
  private schema: Schema = { kind: 'relation', columns: [] };
  private keys?: readonly SortKey[];
  private readonly entries = new Map<string, Entry>();
  /** Sorting is left until the rows are asked for, and is then done only for those that are new. */
  private sorted: Entry[] = [];
  private readonly added = new Set<Entry>();
  private events: AnyRow[] = [];
  private shown?: readonly AnyRow[];
  private readonly listeners = new Set<(rows: readonly Row[]) => void>();
  private readonly closing = new AbortController();

  constructor(
    open: (options: FollowOptions) => AsyncIterable<Update<Row>>,
    private readonly options: LiveOptions,
  ) {
    const onConnection = (isConnected: boolean): void => this.become(isConnected ? 'live' : 'reconnecting');
    this.ended = this.follow(open({ signal: this.closing.signal, onConnection }) as AsyncIterable<Update>);
  }

  /** In ORDER BY's order. It is a new array whenever the result has changed. */
  get rows(): readonly Row[] {
    this.shown ??= this.schema.kind === 'events' ? this.latestEvents() : this.merged();
    return this.shown as readonly Row[];
  }

  /** Calls `listener` now, and whenever the rows or the state change. Gives a function that ends that. */
  subscribe(listener: (rows: readonly Row[]) => void): () => void {
    this.listeners.add(listener);
    listener(this.rows);
    return () => void this.listeners.delete(listener);
  }

  /** Orders the rows by other keys than the query's, or with none by the query's again. */
  orderBy(keys?: readonly SortKey[]): void {
    this.keys = keys;
    for (const entry of this.sorted.splice(0)) if (entry.count > 0) this.added.add(entry);
    this.shown = undefined;
    this.notify();
  }

  /** Stops following. The query runs on. */
  close(): void {
    this.closing.abort();
  }

  private async follow(updates: AsyncIterable<Update>): Promise<void> {
    try {
      for await (const update of updates) this.apply(update);
      this.become('ended');
    } catch (error) {
      this.error = error as Error;
      this.become('failed');
    }
  }

  private become(state: LiveRows['state']): void {
    if (state === this.state) return;
    this.state = state;
    this.notify();
  }

  private notify(): void {
    for (const listener of [...this.listeners]) listener(this.rows);
  }

  private apply({ schema, time, snapshot, changes }: Update): void {
    this.schema = schema;
    this.time = time;
    if (snapshot) {
      this.entries.clear();
      this.added.clear();
      [this.sorted, this.events] = [[], []];
    }
    for (const row of snapshot ?? []) this.add(row, 1);
    for (const { row, diff } of changes) this.add(row, diff);
    if (!snapshot && changes.length === 0 && this.state === 'live') return;
    this.state = 'live';
    this.shown = undefined;
    this.notify();
  }

  private add(row: AnyRow, diff: number): void {
    if (this.schema.kind === 'events') {
      const kept = this.options.events ?? EVENTS_KEPT;
      for (let copy = 0; copy < Math.min(diff, kept); copy++) this.events.push(row);
      if (this.events.length > 2 * kept) this.events.splice(0, this.events.length - kept);
      return;
    }
    const key = stringifyExact(row);
    const entry = this.entries.get(key) ?? { row, count: 0 };
    if (entry.count === 0) {
      this.entries.set(key, entry);
      this.added.add(entry);
    }
    entry.count += diff;
    if (entry.count > 0) return;
    this.entries.delete(key);
    this.added.delete(entry);
  }

  private latestEvents(): AnyRow[] {
    const latest = this.events.slice(-(this.options.events ?? EVENTS_KEPT));
    return this.keys ? latest.sort(rowOrder(this.schema.columns, this.keys)) : latest;
  }

  private merged(): AnyRow[] {
    const { columns, orderBy = [] } = this.schema;
    const ties = columns.map(({ name }) => ({ column: name, descending: false, nullsFirst: false }));
    const compare = rowOrder(columns, [...(this.keys ?? orderBy), ...ties]);
    const old = this.sorted.filter(({ count }) => count > 0);
    const sorted: Entry[] = [];
    let at = 0;
    for (const entry of [...this.added].sort((a, b) => compare(a.row, b.row))) {
      let [low, high] = [at, old.length];
      while (low < high) {
        const middle = (low + high) >>> 1;
        if (compare(old[middle].row, entry.row) <= 0) low = middle + 1;
        else high = middle;
      }
      while (at < low) sorted.push(old[at++]);
      sorted.push(entry);
    }
    while (at < old.length) sorted.push(old[at++]);
    this.added.clear();
    this.sorted = sorted;
    const rows: AnyRow[] = [];
    for (const { row, count } of sorted) for (let copy = 0; copy < count; copy++) rows.push(row);
    return rows;
  }
}
