import type { AccessPath } from '../../planner/physical/access-path.js';
import { Batch, constant } from '../../runtime/batch/batch.js';
import { layoutOf, NumberColumn, pick } from '../../runtime/batch/column.js';
import { type Delivery, NO_NEWS, type Reader } from '../../runtime/connectors/reader.js';
import { RowBag } from '../../runtime/state/row-bag.js';
import { NONE } from '../../runtime/state/vectors.js';
import { FACTS } from '../../runtime/time/admission.js';
import { QueryFailure } from '../../runtime/workers/query-failure.js';
import type { LiveRead } from '../client/types.js';
import type { LiveWindow } from '../windows/live-window.js';
import type { ReadScheduler } from '../windows/read-scheduler.js';
import { FinishedScan, LatestScan, PinnedScans, type Scan } from '../windows/scans.js';
import type { HeldTable } from './held-tables.js';

/** An index that would give more rows than this in one step is passed over for a scan. */
const MOST_LOOKED_UP = 65_536;

export const ABORTED = 'read_aborted';

type IndexPath = Exclude<AccessPath, { how: 'scan' }>;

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
  /** The query's changes since the instant that is wanted, which are undone. */
  private readonly since?: RowBag;
  /** Those that are read from the window. */
  private readonly columns: readonly number[];

  constructor(
    private readonly table: HeldTable,
    private readonly reading: Reading,
  ) {
    const { query, name } = table.entry;
    const { path, time } = reading;
    const windows = query.result.live as readonly LiveWindow[];
    const all = [...query.plan.columns.keys()];
    if (time !== undefined && time < query.changes.lastTime) {
      this.since = new RowBag(layoutOf(query.plan.columns.map(({ type }) => type)));
      for (const { size, columns, weight } of query.changes.since(time + 1))
        for (let row = 0; row < size; row++) this.since.add(columns, row, weight[row]);
    }
    this.columns = this.since || table.within ? all : reading.columns;
    const how = path.how === 'counts' && this.columns !== reading.columns ? 'lookup' : path.how;
    const found = path.how === 'scan' ? undefined : this.lookUp(windows, { ...path, how: how as typeof path.how });
    this.summary =
      found && path.how !== 'scan' ? { query: name, how, index: path.index.name } : { query: name, how: 'scan' };
    this.time = time ?? (found && query.watermark - 1);
    this.scan = found
      ? new FinishedScan(found)
      : time === undefined
        ? new LatestScan(windows[0], this.columns)
        : new PinnedScans(windows, this.columns);
  }

  describe(restarts: number): LiveRead {
    return { ...this.summary, rowsRead: this.rowsRead, restarts };
  }

  async read(): Promise<Delivery> {
    const { scan, reading } = this;
    await reading.scheduler.turn(this, reading.priority);
    if (scan.isAborted) throw new QueryFailure(ABORTED, 'Rows that had been read were changed.');
    const found = scan.step();
    const ended = scan.isCommitted;
    if (ended) this.time ??= this.table.entry.query.watermark - 1;
    if (ended) await this.close();
    for (const { size } of found) this.rowsRead += size;
    const rows = this.since ? [...found.map((batch) => this.undone(batch)), ...(ended ? [this.gone()] : [])] : found;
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

  /** Without the copies that have come since. */
  private undone(batch: Batch): Batch {
    const since = this.since as RowBag;
    const weights = batch.weight.subarray(0, batch.size).map((weight, row) => {
      const id = since.idOf(batch.columns, row);
      const newer = id === NONE ? 0 : Math.min(weight, Math.max(0, since.countOf(id)));
      if (newer > 0) since.change(id, -newer);
      return weight - newer;
    });
    return batch.withWeights(weights).filter((row) => weights[row] > 0);
  }

  /** The copies that have left since. */
  private gone(): Batch {
    const rest = (this.since as RowBag).toBatch();
    const weights = rest.weight.subarray(0, rest.size).map((weight) => -weight);
    return rest.withWeights(weights).filter((row) => weights[row] > 0);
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
