import { createHash } from 'node:crypto';
import type { Source } from '../../planner/logical/catalog.js';
import { DEFAULT_SETTINGS } from '../../planner/logical/settings.js';
import { essenceOfText } from '../../planner/sql/definition-text.js';
import { SqlError } from '../../planner/sql/sql-error.js';
import { parseScript } from '../../planner/sql/statements.js';
import type { Statement, StatementOf } from '../../planner/sql/syntax.js';
import type { FileAccess } from '../catalog/source-checks.js';
import { carryOut, type Outcome } from '../changes/change.js';
import type { Draft } from '../changes/draft.js';
import { type Item, kindOf } from '../changes/item.js';
import { checkPausable, setPaused } from '../changes/pause.js';
import type { Applied, ApplyOptions, ObjectChange } from '../client/types.js';
import type { Entry, QueryEntry } from '../service/entries.js';
import { warningsOfChanges } from '../service/history-status.js';
import { newQueryId } from '../service/lifecycle.js';
import type { Service } from '../service/service.js';
import { locatingErrors, WeirError } from '../weir-error.js';
import { recordsOf, writeRows } from './commands.js';
import { dropIndex, indexOf } from './indexes.js';
import { Drafting, isDefining } from './transactions.js';

export interface Application extends ApplyOptions {
  readonly files: FileAccess;
  /** Told if it is going to take a while. */
  warming?(): void;
}

export function digestOf(text: string): string {
  return createHash('sha256').update(text).digest('hex');
}

/** For each statement, under which the store notes that it has run. Format 5 went by its text, letter for letter. */
export function keysOf(statements: readonly Statement[], textOf: (sql: string) => string): string[] {
  const occurrences = new Map<string, number>();
  return statements.map((statement) => {
    const text = textOf(statement.text);
    occurrences.set(text, (occurrences.get(text) ?? 0) + 1);
    return digestOf(`${occurrences.get(text)} ${text}`);
  });
}

export function applyScript(service: Service, text: string, application: Application): Promise<Applied> {
  return locatingErrors(text, async () => {
    const script = new Script(service, parseScript(text), application);
    if (script.isEmpty && application.prune)
      throw new WeirError(
        400,
        'invalid_request',
        'The script has no statement, so pruning would drop everything.',
        'Check that it is the right file.',
      );
    const outcome = await carryOut(service, {
      files: application.files,
      isDryRun: application.dryRun,
      warming: application.warming,
      write: (draft) => script.write(draft),
      check: (resolution) => {
        for (const check of script.drafting.checks) check(resolution);
      },
    });
    if (!application.dryRun) await script.finish();
    const replaced = outcome.steps.flatMap((step) => (application.dryRun ? [] : (step.replaced ?? [])));
    const warnings = [
      ...outcome.warnings,
      ...outcome.steps.flatMap((step) => step.warnings),
      ...replaced.flatMap((entry) => warningsOfChanges(service, entry)),
    ];
    return { changes: changesOf(outcome, text), warnings: [...new Set(warnings)] };
  });
}

class Script {
  readonly drafting: Drafting;
  private readonly pauses: (readonly [Item, boolean])[] = [];
  private readonly keys: readonly string[];
  private readonly formerKeys: readonly string[];

  constructor(
    private readonly service: Service,
    private readonly statements: readonly Statement[],
    private readonly application: Application,
  ) {
    this.drafting = new Drafting(service, application.files, DEFAULT_SETTINGS, true);
    [this.keys, this.formerKeys] = [keysOf(statements, essenceOfText), keysOf(statements, (sql) => sql)];
  }

  get isEmpty(): boolean {
    return this.statements.length === 0;
  }

  async write(draft: Draft): Promise<void> {
    const { drafting, statements } = this;
    for (const [at, statement] of statements.entries()) {
      if (statement.kind === 'rollback')
        throw new SqlError(
          'unsupported',
          'A script is applied as a whole, so no part of it can be rolled back.',
          statement.at,
          'Take that part out.',
        );
      if (statement.kind === 'select') draft.select(statement, drafting.settings, newQueryId());
      else if (statement.kind === 'insert' || statement.kind === 'delete') this.writeOnce(draft, statement, at);
      else if (statement.kind === 'pause') this.pause(draft, statement);
      else if (statement.kind === 'drop') await this.drop(draft, statement, at);
      else if (isDefining(statement)) await drafting.write(draft, statement);
    }
    if (this.application.prune) this.prune(draft);
  }

  async finish(): Promise<void> {
    const { service } = this;
    for (const [{ name }, isPaused] of new Map(this.pauses)) {
      const entry = service.catalog.get(name);
      if (entry) await setPaused(service, entry, isPaused);
    }
    await Promise.all(this.drafting.building);
    service.scriptProblem = undefined;
  }

  private hasRun(at: number): boolean {
    return [this.keys[at], this.formerKeys[at]].some((key) => this.service.options.store.get(['script', key]));
  }

  private async drop(draft: Draft, statement: StatementOf<'drop'>, at: number): Promise<void> {
    const name = statement.name.text.toLowerCase();
    const createsIt = (each: Statement): boolean =>
      'ifNotExists' in each && each.kind !== 'createIndex' && each.name.text.toLowerCase() === name;
    const item = draft.get(name);
    if (this.statements.slice(at).some(createsIt) && this.hasRun(at)) {
      // The CREATE that follows may declare it again, and what read it.
      for (const each of item ? [item, ...(statement.cascades ? draft.items : [])] : []) each.isDeclared = false;
      return;
    }
    await this.drafting.write(draft, statement);
    draft.notes.push([['script', this.keys[at]], true]);
  }

  private writeOnce(draft: Draft, statement: StatementOf<'insert' | 'delete'>, at: number): void {
    const { service, drafting } = this;
    const { settings } = drafting;
    const item = draft.find(statement.name);
    const isDue = (isNew: boolean): boolean => draft.get(item.name) === item && (isNew || !this.hasRun(at));
    let isNew = false;
    drafting.checks.push((resolution) => {
      const { readable, opened } = resolution.stepOf(item) ?? {};
      isNew = opened !== undefined;
      if (!isDue(isNew)) return;
      recordsOf(service, statement, item.name, item.isSource ? (readable as Source) : undefined, settings);
      if (!isNew && statement.kind === 'insert')
        draft.warnings.push(`An INSERT into ${item.name} is new or has been edited, so all its rows are added.`);
    });
    draft.agenda.push(async () => {
      if (!isDue(isNew)) return;
      const { rejected = [] } = await writeRows(
        service,
        statement,
        service.catalog.get(item.name) as Entry,
        settings,
        this.keys[at],
      );
      draft.warnings.push(...rejected.map(({ message }) => `A row was set aside: ${message}.`));
      await service.options.store.write({ put: [[['script', this.keys[at]], true]] });
    });
  }

  private pause(draft: Draft, { name, ifExists, isPaused }: StatementOf<'pause'>): void {
    if (ifExists && !draft.get(name.text)) return;
    const item = draft.find(name);
    checkPausable(this.service, !item.isSource, item.name, name.at);
    this.pauses.push([item, isPaused]);
  }

  /** A temporary query goes only with what it reads. */
  private prune(draft: Draft): void {
    const { service, statements } = this;
    const isTemporary = ({ entry }: Item): boolean => entry?.kind === 'query' && entry.definition.temporary === true;
    for (const item of draft.items.filter((each) => !each.isWanted && !isTemporary(each))) {
      const reader = draft.readersOf(item).find(({ isWanted }) => isWanted);
      if (reader)
        throw reader.refusal(
          'in_use',
          `${reader.name} reads ${item.name}, which the script lacks.`,
          'Add its CREATE, which SHOW CREATE gives, or do not prune.',
        );
    }
    for (const item of draft.items)
      if (!item.isWanted && !isTemporary(item) && draft.get(item.name)) draft.drop(item, true, 0);
    draft.agenda.push(async () => {
      const wanted = statements.flatMap((statement) => {
        const on =
          statement.kind === 'createIndex' && (service.catalog.get(statement.on.text) as QueryEntry | undefined);
        return on ? indexOf(statement, on.name, on.result.plan.columns).name.text.toLowerCase() : [];
      });
      for (const { name } of service.catalog.queries.flatMap(({ definition }) => definition.indexes ?? []))
        if (!wanted.includes(name.toLowerCase()))
          await dropIndex(service, { name: { text: name, quoted: true, at: 0 }, ifExists: true });
    });
  }
}

function changesOf({ steps, dropped }: Outcome, text: string): ObjectChange[] {
  const own = steps.filter(({ item, action }) => item.isWanted || action !== 'keep');
  return [
    ...dropped.map((entry): ObjectChange => ({ name: entry.name, kind: kindOf(entry), action: 'drop' })),
    ...own.map(({ item: { name, kind }, action, detail, error }): ObjectChange => {
      if (!error) return { name, kind, action, detail };
      const { code, message, line, column, hint } = error.locate(text);
      return { name, kind, action, detail: message, error: { code, message, line, column, hint } };
    }),
  ];
}
