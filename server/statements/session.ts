/** Runs statements one after another, under the settings that the earlier ones have made. */

import { unknownRelation } from '../../planner/logical/bind/from.js';
import type { SinkInput } from '../../planner/logical/define-sink.js';
import { checkName, defineShapeless, defineSource } from '../../planner/logical/define-source.js';
import type { Settings } from '../../planner/logical/settings.js';
import { plainText } from '../../planner/sql/definition-text.js';
import { SqlError } from '../../planner/sql/sql-error.js';
import type { CreateSource, Name, Statement, StatementOf } from '../../planner/sql/syntax.js';
import { type Inference, inferColumns, withColumns } from '../catalog/infer-columns.js';
import { checkSink } from '../catalog/sink-checks.js';
import { checkSource, type FileAccess } from '../catalog/source-checks.js';
import { alreadyExists, type Creating, inUse, warningsOfSkipping } from '../changes/draft.js';
import { createText, Item } from '../changes/item.js';
import { checkPausable, setPaused } from '../changes/pause.js';
import { describeReads } from '../reads/live-read.js';
import { measureOnce } from '../runs/one-off.js';
import type { Entry } from '../service/entries.js';
import { startOf } from '../service/history-status.js';
import { planOf } from '../service/query-status.js';
import type { Service } from '../service/service.js';
import { type Done, setStatistics, settingsAfter, writeRows } from './commands.js';
import { createIndex, dropIndex } from './indexes.js';
import { describe, explanation, type Listing, listing, show } from './listings.js';
import { queryStatistics, sourceStatistics } from './statistics-listing.js';
import { type Transaction, transact, withTransactions } from './transactions.js';

/** What a SELECT does depends on who runs it, so that is left to the caller. */
export type Command = Exclude<Statement, { kind: 'select' }>;

export class Session {
  private isGathering = false;

  constructor(
    private readonly service: Service,
    private readonly files: FileAccess,
    public settings: Settings,
  ) {}

  /** Queries that follow one another in a script start together, and so share their work from the first row on. */
  async *each(statements: readonly Statement[]): AsyncGenerator<Statement | Transaction> {
    let isWaiting = false;
    const start = async (): Promise<void> => {
      if (isWaiting) await this.service.sharer.startWaiting();
      [isWaiting, this.isGathering] = [false, false];
    };
    try {
      for (const statement of withTransactions(statements)) {
        if (statement.kind === 'createView' && !this.replaces(statement)) [isWaiting, this.isGathering] = [true, true];
        else await start();
        yield statement;
      }
    } finally {
      await start();
    }
  }

  /** Gives a result for each of its statements. */
  async transact({ statements }: Pick<Transaction, 'statements'>): Promise<Done[]> {
    const { results, settings } = await transact(this.service, this.files, this.settings, statements);
    this.settings = settings;
    return results;
  }

  /** `signal` stops an EXPLAIN ANALYZE. */
  async run(statement: Command, signal?: AbortSignal): Promise<Done | Listing> {
    const { service } = this;
    if (this.replaces(statement)) return (await this.transact({ statements: [statement] }))[0];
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
        return (await service.turns.take(() => this.create(statement))) ?? this.run(statement);
      case 'drop':
        return service.turns.take(() => this.drop(statement));
      case 'alter':
      case 'rename':
      case 'begin':
      case 'commit':
      case 'rollback':
        return (await this.transact({ statements: [statement] }))[0];
      case 'pause':
        return this.pause(statement);
      case 'showCreate': {
        const { name, sql, definition } = this.find(statement.name);
        const text = `${createText(definition.name && name, sql)};`;
        return { ...listing(['name', 'sql'], [{ name, sql: text }]), text };
      }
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
        return writeRows(service, statement, this.find(statement.name), this.settings);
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
        return service.turns.take(() => setStatistics(service, statement, this.find(statement.name), this.settings));
      case 'set':
        this.settings = settingsAfter(this.settings, statement);
        return { message: `Set ${statement.option.name.text} to ${statement.option.value}.` };
    }
  }

  /** Whether it is a CREATE or DROP that bears on what is running. */
  private replaces(statement: Statement): boolean {
    if (statement.kind === 'drop') return statement.cascades === true;
    return (
      'orReplace' in statement &&
      statement.orReplace === true &&
      this.service.catalog.get(statement.name.text) !== undefined
    );
  }

  private async pause({ name, ifExists, isPaused }: StatementOf<'pause'>): Promise<Done> {
    const { service } = this;
    if (ifExists && !service.catalog.get(name.text)) return { message: `There is no ${name.text}.` };
    const entry = this.find(name);
    checkPausable(service, entry.kind === 'query', entry.name, name.at);
    if (await setPaused(service, entry, isPaused))
      return { message: `${isPaused ? 'Paused' : 'Resumed'} ${entry.name}.` };
    return { message: `${entry.name} is ${isPaused ? 'already' : 'not'} paused.` };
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

  /** Gives nothing if it has come to replace something meanwhile. */
  private async create(statement: Creating, inference?: Inference): Promise<Done | undefined> {
    const { service } = this;
    const { catalog, options } = service;
    const { name, orReplace, ifNotExists } = statement;
    const text = orReplace ? plainText(statement.text) : statement.text;
    checkName(name);
    const existing = catalog.get(name.text);
    if (existing && orReplace) return undefined;
    if (existing && !ifNotExists) throw alreadyExists(name);
    if (existing) {
      const warnings = warningsOfSkipping(new Item(existing.name, existing.sql, existing), statement);
      return { message: `${name.text} already exists.`, ...(warnings.length > 0 && { warnings }) };
    }
    if (statement.kind !== 'createSource') {
      const sink = statement.kind === 'createSink' && {
        statement,
        define: (input: SinkInput) =>
          checkSink(statement, input, this.files, [...catalog.sources, ...catalog.queries], options),
      };
      const wanted = {
        sql: text,
        query: statement.query,
        name: name.text,
        settings: this.settings,
        sink: sink || undefined,
      };
      const entry = await service.addQuery({ ...wanted, mayWait: this.isGathering, isIdle: service.options.isScript });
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
    if (dependents.length > 0) throw inUse(entry.name, dependents, name.at);
    await service.drop(entry);
    return { message: `Dropped ${entry.name}.` };
  }
}
