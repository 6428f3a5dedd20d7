import type { AccessPath } from '../../planner/physical/access-path.js';
import { Batch, constant } from '../../runtime/batch/batch.js';
import { NumberColumn, pick } from '../../runtime/batch/column.js';
import { type Delivery, NO_NEWS, type Reader } from '../../runtime/connectors/reader.js';
import { QueryFailure } from '../../runtime/query-failure.js';
import { FACTS } from '../../runtime/time/admission.js';
import type { LiveRead } from '../client/types.js';
import type { Collection } from './collection.js';
import { LaterChanges } from './past-rows.js';
import type { LiveWindow } from './windows/live-window.js';
import type { ReadScheduler } from './windows/read-scheduler.js';
import { FinishedScan, LatestScan, type Scan } from './windows/scans.js';

/** An index that would give more rows than this in one step is passed over for a scan. */
const MOST_LOOKED_UP = 65_536;

export const ABORTED = 'read_aborted';

type IndexPath = Exclude<AccessPath, { how: 'scan' }>;

export interface HeldTable {
  readonly result: Collection;
  /** For a window that is shorter than the one held: the column with a row's time, and the length. */
  readonly within?: { readonly column: number; readonly length: number };
}

export interface Reading {
  readonly path: AccessPath;
  /** The columns that the plan reads, in rising order. */
  readonly columns: readonly number[];
  /** The instant to give, which is not after the query's own. Without one, it is the latest when the scan commits. */
  readonly time?: number;
  readonly priority: number;
  readonly scheduler: ReadScheduler;
}

/** Gives a run the rows that a running query holds, as those of a table. */
export class HeldReader implements Reader {
  /** The instant that the rows are of, once they have all been given. */
  time?: number;
  private readonly scan: Scan;
  private readonly summary: Omit<LiveRead, 'restarts' | 'rowsRead'>;
  private rowsRead = 0;
  /** For an instant that the query has passed. */
  private readonly past?: Iterator<Batch>;
  /** Those that are read from the window. */
  private readonly columns: readonly number[];

  constructor(
    private readonly table: HeldTable,
    private readonly reading: Reading,
  ) {
    const { result, within } = table;
    const { path, time } = reading;
    const windows = result.rows.live as readonly LiveWindow[];
    const later = time !== undefined && time < result.changes.lastTime ? new LaterChanges(result, time) : undefined;
    later?.extend();
    this.columns = later?.columns ?? (within ? [...result.plan.columns.keys()] : reading.columns);
    const how = path.how === 'counts' && this.columns !== reading.columns ? 'lookup' : path.how;
    const found = path.how === 'scan' ? undefined : this.lookUp(windows, { ...path, how: how as typeof path.how });
    const query = result.name;
    this.summary = found && path.how !== 'scan' ? { query, how, index: path.index.name } : { query, how: 'scan' };
    this.time = time ?? (found && result.watermark - 1);
    this.scan = found
      ? new FinishedScan(found)
      : time === undefined
        ? new LatestScan(windows[0], this.columns)
        : result.rows.pin(this.columns);
    this.past = later?.applyTo(this.scan);
  }

  describe(restarts: number): LiveRead {
    return { ...this.summary, rowsRead: this.rowsRead, restarts };
  }

  async read(): Promise<Delivery> {
    const { scan, reading } = this;
    await reading.scheduler.turn(this, reading.priority);
    if (scan.isAborted) throw new QueryFailure(ABORTED, 'Rows that had been read were changed.');
    const next = this.past?.next();
    const rows = next ? (next.done ? [] : [next.value]) : scan.step();
    const ended = next ? next.done === true : scan.isCommitted;
    if (ended) this.time ??= this.table.result.watermark - 1;
    if (ended) await this.close();
    for (const { size } of rows) this.rowsRead += size;
    const batches = rows.map((batch) => this.admitted(batch)).filter(({ size }) => size > 0);
    return { ...NO_NEWS, batches, watermark: 0, caughtUp: ended, ended };
  }

  async close(): Promise<void> {
    this.scan.close();
    this.reading.scheduler.leave(this);
  }

  private lookUp(windows: readonly LiveWindow[], path: IndexPath): Batch[] | undefined {
    const found: Batch[] = [];
    let room = MOST_LOOKED_UP;
    for (const window of windows) {
      const rows = this.lookUpIn(window, path, Math.max(0, room));
      if (!rows) return undefined;
      found.push(rows);
      room -= rows.size;
    }
    return found;
  }

  private lookUpIn(window: LiveWindow, { how, index: { name }, ranges }: IndexPath, most: number): Batch | undefined {
    const index = window.indexes.get(name);
    const nodes = index?.isBuilt ? index.nodesIn(ranges, most) : undefined;
    if (!index || !nodes) return undefined;
    if (how === 'lookup') {
      const ids = index.rowsOf(nodes, most);
      return ids && window.rowsAt(ids, this.columns);
    }
    const { length } = nodes;
    const places = this.columns.map((column) => index.definition.columns.indexOf(column));
    const values = pick(index.values.rows.columns, places).map((column) => column.gather(nodes, length));
    return new Batch(
      length,
      constant(length, 0),
      'never',
      Float64Array.from(nodes, (node) => index.countOf(node)),
      values,
    );
  }

  private admitted(given: Batch): Batch {
    const { within } = this.table;
    const times = within && (given.columns[within.column] as NumberColumn).values;
    const batch = within && times ? given.filter((row) => times[row] + within.length > (this.time as number)) : given;
    const wanted = pick(
      batch.columns,
      this.reading.columns.map((column) => this.columns.indexOf(column)),
    );
    return batch.withColumns([...wanted, ...FACTS.map(() => new NumberColumn(constant(batch.size, 0)))]);
  }
}
