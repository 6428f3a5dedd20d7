/** Runs statements one after another, under the settings that the earlier ones have made. */

import { withOverrides } from '../../planner/cost/overrides.js';
import { unknownRelation } from '../../planner/logical/bind/from.js';
import type { SinkInput } from '../../planner/logical/define-sink.js';
import { checkName, defineShapeless, defineSource } from '../../planner/logical/define-source.js';
import { type Settings, withSetting } from '../../planner/logical/settings.js';
import { deletedRow, insertedRows } from '../../planner/logical/written-rows.js';
import { newContext } from '../../planner/plan-query.js';
import { SqlError } from '../../planner/sql/sql-error.js';
import type { CreateSource, Name, Statement, StatementOf } from '../../planner/sql/syntax.js';
import { type Inference, inferColumns, withColumns } from '../catalog/infer-columns.js';
import { checkSink } from '../catalog/sink-checks.js';
import { checkSource, type FileAccess } from '../catalog/source-checks.js';
import { writtenRecords } from '../embedded/ingest.js';
import { describeReads } from '../reads/live-read.js';
import { measureOnce } from '../runs/one-off.js';
import type { Entry } from '../service/entries.js';
import { startOf } from '../service/history-status.js';
import type { NewQuery } from '../service/lifecycle.js';
import { planOf } from '../service/query-status.js';
import type { Service } from '../service/service.js';
import { createIndex, dropIndex } from './indexes.js';
import { describe, explanation, type Listing, show } from './listings.js';
import { queryStatistics, sourceStatistics } from './statistics-listing.js';
import { isEmbedded, ONLY_EMBEDDED, storeRecords } from './writes.js';

/** What a SELECT does depends on who runs it, so that is left to the caller. */
export type Command = Exclude<Statement, { kind: 'select' }>;

export interface Done {
  readonly message: string;
  readonly warnings?: readonly string[];
  readonly id?: string;
  readonly since?: number;
  readonly accepted?: number;
  readonly late?: number;
  readonly rejected?: readonly { readonly index: number; readonly message: string }[];
}

export class Session {
  /** Under `weir run`, by their ids, the queries that have been checked but not started. */
  readonly idle = new Map<string, NewQuery>();
  private isGathering = false;

  constructor(
    private readonly service: Service,
    private readonly files: FileAccess,
    public settings: Settings,
  ) {}

  /** Queries that follow one another in a script start together, and so share their work from the first row on. */
  async *each(statements: readonly Statement[], startsQuery: readonly Statement['kind'][]): AsyncGenerator<Statement> {
    let isWaiting = false;
    const start = async (): Promise<void> => {
      if (isWaiting) await this.service.sharer.startWaiting();
      [isWaiting, this.isGathering] = [false, false];
    };
    try {
      for (const statement of statements) {
        if (startsQuery.includes(statement.kind)) [isWaiting, this.isGathering] = [true, true];
        else await start();
        yield statement;
      }
    } finally {
      await start();
    }
  }

  /** With a `key`, an INSERT or DELETE that is run again writes nothing. `signal` stops an EXPLAIN ANALYZE. */
  async run(statement: Command, key?: string, signal?: AbortSignal): Promise<Done | Listing> {
    const { service } = this;
    switch (statement.kind) {
      case 'createSource': {
        const inference = await this.infer(statement);
        // What had its name may be dropped meanwhile, which leaves it without columns.
        const isReady = (): unknown =>
          inference || statement.columns.length > 0 || service.catalog.get(statement.name.text);
        return (
          (await service.turns.take(async () => (isReady() ? this.create(statement, inference) : undefined))) ??
          this.run(statement)
        );
      }
      case 'createView':
      case 'createSink':
        return service.turns.take(() => this.create(statement));
      case 'drop':
        return service.turns.take(() => this.drop(statement));
      case 'createIndex': {
        if (statement.name) checkName(statement.name);
        const { message, built } = await service.turns.take(() =>
          createIndex(service, statement, this.find(statement.on)),
        );
        await built;
        return { message };
      }
      case 'dropIndex':
        return { message: await service.turns.take(() => dropIndex(service, statement)) };
      case 'insert':
      case 'delete':
        return this.write(statement, key);
      case 'show':
        return show(statement.what, service);
      case 'describe':
        return describe(this.find(statement.name));
      case 'explain':
        return this.explain(statement, signal);
      case 'showStatistics': {
        const entry = this.find(statement.name);
        return entry.kind === 'source'
          ? sourceStatistics(entry.source, await service.statisticsOf(entry.source))
          : Promise.resolve(entry.member?.stats(true) ?? []).then((workers) => queryStatistics(planOf(entry), workers));
      }
      case 'setStatistics':
        return service.turns.take(() => this.setStatistics(statement));
      case 'set': {
        const { name, value, valueAt } = statement.option;
        const refuse = (message: string, hint: string): Error =>
          new SqlError('invalid_option', message, message.includes('no setting') ? name.at : valueAt, hint);
        this.settings = withSetting(this.settings, name.text, value, refuse);
        return { message: `Set ${name.text} to ${value}.` };
      }
    }
  }

  private find(name: Name): Entry {
    const { catalog } = this.service;
    const entry = catalog.get(name.text);
    if (!entry) throw unknownRelation(name, catalog.names());
    return entry;
  }

  private async explain({ subject, analyze }: StatementOf<'explain'>, signal?: AbortSignal): Promise<Listing> {
    if ('kind' in subject) {
      const { plan } = await this.service.plan({ syntax: subject, settings: this.settings }, true);
      const workers = analyze ? await measureOnce(this.service, plan, signal) : undefined;
      return explanation(plan, workers, await describeReads(this.service, subject, this.settings));
    }
    const entry = this.find(subject);
    if (entry.kind === 'query') {
      const workers = (await entry.member?.stats()) ?? [];
      const remarks = entry.sink && !entry.member ? [`-- it writes the changes of ${entry.result.name}`] : [];
      return explanation(planOf(entry), analyze ? workers : undefined, remarks);
    }
    throw new SqlError('invalid_query', `${entry.name} is not a query.`, subject.at, 'SHOW QUERIES lists them.');
  }

  private async setStatistics(statement: StatementOf<'setStatistics'>): Promise<Done> {
    const { service } = this;
    const entry = this.find(statement.name);
    if (entry.kind !== 'source') {
      const hint = 'Set those of the streams and tables that it reads.';
      throw new SqlError(
        'invalid_query',
        `The statistics of ${entry.name} follow from its query.`,
        statement.name.at,
        hint,
      );
    }
    const context = newContext(service.environment, this.settings);
    const overrides = withOverrides(entry.definition.overrides ?? {}, statement, entry.source, context);
    await service.redefine(entry, { overrides });
    return {
      message: `${statement.figures.length > 0 ? 'Set' : 'Reset'} the statistics of ${entry.name}, for queries that start from now on.`,
    };
  }

  private async create(
    statement: StatementOf<'createSource' | 'createView' | 'createSink'>,
    inference?: Inference,
  ): Promise<Done> {
    const { service } = this;
    const { name, text } = statement;
    checkName(name);
    if (service.catalog.get(name.text)) {
      if (statement.ifNotExists) return { message: `${name.text} already exists.` };
      throw new SqlError(
        'already_exists',
        `There is already something called "${name.text}".`,
        name.at,
        'DROP it first, or add IF NOT EXISTS.',
      );
    }
    if (statement.kind !== 'createSource') {
      const sink = statement.kind === 'createSink' && {
        statement,
        define: (input: SinkInput) => checkSink(statement, input, this.files, service.catalog, service.options),
      };
      const wanted = {
        sql: text,
        query: statement.query,
        name: name.text,
        settings: this.settings,
        sink: sink || undefined,
      };
      const entry = await service.addQuery({ ...wanted, mayWait: this.isGathering, isIdle: service.options.isScript });
      if (service.options.isScript) this.idle.set(entry.id, wanted);
      return { message: `Started ${name.text}.`, id: entry.id, ...startOf(service, entry) };
    }
    const source = defineSource(withColumns(statement, inference?.columns), service.environment.evaluate);
    const path = checkSource(source, statement, this.files, service.options);
    await service.addSource(source, { sql: text, path, inferred: inference?.columns });
    const created = `Created ${source.kind} ${source.name}`;
    if (!inference) return { message: `${created}.` };
    const { columns, records, warnings } = inference;
    const list = columns.map((column) => `${column.name} ${column.type}`).join(', ');
    return { message: `${created} (${list}), judging by ${records} record${records === 1 ? '' : 's'}.`, warnings };
  }

  /** Sampling can be slow, so it is done before the statement takes its turn. */
  private async infer(statement: CreateSource): Promise<Inference | undefined> {
    const { catalog, environment, options } = this.service;
    if (statement.columns.length > 0 || catalog.get(statement.name.text)) return undefined;
    const source = defineShapeless(statement, environment.evaluate);
    return inferColumns(statement, source, checkSource(source, statement, this.files, options), options);
  }

  private async drop({ name, ifExists }: StatementOf<'drop'>): Promise<Done> {
    const { service } = this;
    if (ifExists && !service.catalog.get(name.text)) return { message: `There is no ${name.text}.` };
    const entry = this.find(name);
    const dependents = service.catalog.dependentsOf(entry);
    if (dependents.length > 0) {
      throw new SqlError(
        'in_use',
        `${entry.name} is read by ${dependents.join(', ')}.`,
        name.at,
        `Drop those first: DROP QUERY ${dependents[0]}.`,
      );
    }
    await service.drop(entry);
    return { message: `Dropped ${entry.name}.` };
  }

  private async write(statement: StatementOf<'insert' | 'delete'>, key: string | undefined): Promise<Done> {
    const entry = this.find(statement.name);
    if (!isEmbedded(entry)) {
      const origin =
        entry.kind === 'query' ? 'its query' : entry.source.connector.kind === 'file' ? 'its file' : 'Kafka';
      throw new SqlError(
        'invalid_query',
        `${entry.name} gets its rows from ${origin}.`,
        statement.name.at,
        ONLY_EMBEDDED,
      );
    }
    const { source } = entry;
    const context = newContext(this.service.environment, this.settings);
    const deletes = statement.kind === 'delete';
    const rows = deletes ? [deletedRow(statement, source, context)] : insertedRows(statement, source, context);
    const receipt = await storeRecords(entry, [writtenRecords(source, rows, deletes)], key, 'script');
    const { accepted } = receipt;
    const message = deletes
      ? `Deleted the key from ${entry.name}.`
      : `Inserted ${accepted} row${accepted === 1 ? '' : 's'} into ${entry.name}.`;
    return { message: accepted === 0 ? 'Nothing was written.' : message, ...receipt };
  }
}
