/** The engine inside a Node.js program. */

import { setMaxListeners } from 'node:events';
import { resolve } from 'node:path';
import { SqlError } from '../../planner/sql/sql-error.js';
import { parseScript } from '../../planner/sql/statements.js';
import { tuneV8 } from '../../runtime/workers/v8-flags.js';
import { type Statement, textOf } from '../client/client.js';
import { WeirError } from '../client/error.js';
import { parseExact, restoreDoubles, stringifyExact } from '../client/exact-json.js';
import type { Query } from '../client/query.js';
import type {
  AnyRow,
  Applied,
  ApplyOptions,
  QueryStatus,
  Receipt,
  Settings,
  StatementResult,
} from '../client/types.js';
import { decodeBody } from '../embedded/ingest.js';
import { settingsFrom, workerSettings } from '../service/options.js';
import { Service } from '../service/service.js';
import { applyScript } from '../statements/apply.js';
import { ScriptRunner } from '../statements/script-runner.js';
import { Session } from '../statements/session.js';
import { findEmbedded, promiseWatermark, storeRecords, timeFrom } from '../statements/writes.js';
import { DiskStore } from '../storage/disk-store.js';
import { MemoryStore } from '../storage/store.js';
import { compilePlan } from './component-plan.js';
import { InProcessQuery } from './local-query.js';
import type { ComponentPlan, WeirOptions } from './options.js';
import { publicly } from './public-errors.js';

/** Each loop over it, and each `live()`, runs it from the start of its sources, and holds it back while busy. */
export interface LocalQuery<Row = AnyRow> extends Pick<Query<Row>, keyof Query> {
  /** What EXPLAIN shows. */
  readonly explanation: string;
  /** Its rows, or all its events, over what the sources hold now. */
  result(): Promise<readonly Row[]>;
  /** Of the run that began last. */
  status(): Promise<QueryStatus>;
}

export class Weir {
  private readonly runner: ScriptRunner;
  private readonly session: Session;
  private readonly closing = new AbortController();

  private constructor(
    private readonly service: Service,
    private readonly base: string,
  ) {
    this.runner = new ScriptRunner(service);
    this.session = new Session(service, { base }, settingsFrom());
    setMaxListeners(0, this.closing.signal);
  }

  /** Its worker threads keep the program running until `close`. */
  static open(options: WeirOptions = {}): Promise<Weir> {
    const { brokers = [], tls, sasl, schemaRegistry, dataDir, baseDir = '.', workers = 1 } = options;
    return publicly(undefined, async () => {
      if (!Number.isInteger(workers) || workers < 1)
        throw new WeirError({ code: 'invalid_option', message: 'workers must be a whole number, 1 or more.' });
      if (options.tuneV8) tuneV8();
      const settings = { ...workerSettings(options), brokers, tls, sasl, schemaRegistry };
      const store = dataDir === undefined ? new MemoryStore() : await DiskStore.open(resolve(dataDir));
      const service = await Service.open({ ...settings, store }).catch(async (error) => {
        await store.close();
        throw error;
      });
      return new Weir(service, resolve(baseDir));
    });
  }

  /** Runs statements, and gives a result for each. A SELECT is answered once. SET holds for later calls too. */
  sql<Row = AnyRow>(sql: Statement<Row>, settings?: Settings): Promise<StatementResult<Row>[]> {
    const { signal } = this.closing;
    return publicly(signal, async () => {
      const session = settings ? this.sessionWith(settings) : this.session;
      const texts: Iterable<string>[] = [];
      const results = (): StatementResult<Row>[] => {
        const all = texts.map((pieces) => parseExact([...pieces].join('')) as StatementResult<Row>);
        for (const { rows = [], columns = [] } of all) restoreDoubles(rows, columns);
        return all;
      };
      await publicly(signal, () => this.runner.run(textOf(sql), session, true, signal, texts)).catch((error) => {
        throw texts.length > 0 && error instanceof WeirError ? Object.assign(error, { results: results() }) : error;
      });
      return results();
    });
  }

  /** Makes the definitions those of a script, all or nothing. */
  apply(script: string, options: ApplyOptions = {}): Promise<Applied> {
    return publicly(this.closing.signal, () =>
      applyScript(this.service, script, { ...options, files: { base: this.base } }),
    );
  }

  /** Checks and plans a query: SQL, one from the builder, or a plan written by hand. */
  query<Row = AnyRow>(
    query: Statement<Row> | ComponentPlan,
    options: { readonly settings?: Settings } = {},
  ): Promise<LocalQuery<Row>> {
    const { signal } = this.closing;
    return publicly(signal, async () => {
      const written = typeof query === 'object' && !('sql' in query) ? compilePlan(query) : undefined;
      const sql = written?.sql ?? textOf(query as Statement);
      try {
        const [statement, second] = parseScript(sql);
        if (statement?.kind !== 'select' || second)
          throw new SqlError(
            'invalid_query',
            'query() takes one SELECT.',
            second?.at ?? 0,
            'Give other statements to sql().',
          );
        const { settings } = this.sessionWith({ ...(written && { parallelism: 1 }), ...options.settings });
        const subject = { syntax: statement.query, settings, revision: 0 };
        const { plan } = await this.service.plan(subject);
        return new InProcessQuery<Row>(this.service, plan, sql, signal, subject, written !== undefined);
      } catch (error) {
        if (!(error instanceof SqlError)) throw error;
        if (!written) throw error.locate(sql);
        const message = `Component ${JSON.stringify(written.componentAt(error.at))}: ${error.message}`;
        throw new WeirError({ code: error.code, message, hint: error.hint });
      }
    });
  }

  /** Writes to an embedded stream or table. With a `key`, writing the rows again stores nothing. */
  insert(stream: string, rows: readonly object[], key?: string): Promise<Receipt> {
    return publicly(this.closing.signal, async () => {
      const entry = findEmbedded(this.service.catalog, stream);
      return storeRecords(
        entry,
        entry.source,
        await decodeBody(Buffer.from(stringifyExact(rows)), { format: 'json', encoding: 'utf-8' }, entry.source),
        key,
      );
    });
  }

  /** Promises that nothing earlier than `time` will follow. */
  watermark(stream: string, time: number | string | Date): Promise<void> {
    return publicly(this.closing.signal, async () => {
      const entry = findEmbedded(this.service.catalog, stream);
      await promiseWatermark(entry, timeFrom(time instanceof Date ? time.getTime() : time, 'time'));
    });
  }

  /** Ends every loop, checkpoints the named queries and sinks, and stops the workers. */
  async close(): Promise<void> {
    if (this.closing.signal.aborted) return;
    this.closing.abort();
    await this.service.stopQueries();
    await this.service.close();
  }

  private sessionWith(settings: Settings = {}): Session {
    return new Session(this.service, { base: this.base }, settingsFrom({ ...this.session.settings, ...settings }));
  }
}
