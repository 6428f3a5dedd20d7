/** Statements that change definitions while queries run, each by itself or several between BEGIN and COMMIT. */
import { withOverrides } from '../../planner/cost/overrides.js';
import type { Settings } from '../../planner/logical/settings.js';
import { newContext } from '../../planner/plan-query.js';
import { SqlError } from '../../planner/sql/sql-error.js';
import type { Statement, StatementOf } from '../../planner/sql/syntax.js';
import { formatTimestamp } from '../../runtime/values/timestamps.js';
import type { FileAccess } from '../catalog/source-checks.js';
import { carryOut, type Outcome } from '../changes/change.js';
import type { Draft } from '../changes/draft.js';
import type { Item } from '../changes/item.js';
import type { Resolution } from '../changes/resolution.js';
import { inferFor } from '../changes/source-steps.js';
import type { Step } from '../changes/step.js';
import type { Entry, QueryEntry } from '../service/entries.js';
import { sinceOf, warningsOfChanges } from '../service/history-status.js';
import type { Service } from '../service/service.js';
import { type Done, setStatistics, settingsAfter, statisticsOfQuery } from './commands.js';
import { checkIndex, createIndex, dropIndex } from './indexes.js';

/** With its BEGIN and its COMMIT or ROLLBACK. */
export interface Transaction {
  readonly kind: 'transaction';
  readonly statements: readonly Statement[];
}

const DEFINING = [
  'createSource',
  'createView',
  'createSink',
  'drop',
  'alter',
  'rename',
  'createIndex',
  'dropIndex',
  'setStatistics',
  'set',
] as const;

export type Defining = StatementOf<(typeof DEFINING)[number]>;

export function isDefining(statement: Statement): statement is Defining {
  return (DEFINING as readonly string[]).includes(statement.kind);
}

/** Throws, before anything has run, unless each BEGIN has its end and only definitions between the two. */
export function withTransactions(statements: readonly Statement[]): (Statement | Transaction)[] {
  const all: (Statement | Transaction)[] = [];
  let open: Statement[] | undefined;
  for (const statement of statements) {
    const { kind, at } = statement;
    const isEnd = kind === 'commit' || kind === 'rollback';
    if (isEnd && !open)
      throw new SqlError(
        'invalid_query',
        'No BEGIN comes before this.',
        at,
        'Send a whole transaction in one request.',
      );
    if (open && !isEnd && !isDefining(statement))
      throw new SqlError(
        'unsupported',
        'A transaction holds only CREATE, ALTER, DROP and SET.',
        at,
        'Put this statement after its COMMIT.',
      );
    if (kind === 'begin') open = [];
    (open ?? all).push(statement);
    if (open && isEnd) all.push({ kind: 'transaction', statements: open });
    if (isEnd) open = undefined;
  }
  if (open)
    throw new SqlError(
      'invalid_query',
      'This BEGIN has no COMMIT.',
      open[0].at,
      'Send a whole transaction in one request.',
    );
  return all;
}

/** Writes statements into a draft. */
export class Drafting {
  readonly checks: ((resolution: Resolution) => void)[] = [];
  /** Resolve once the indexes can be used. */
  readonly building: (Promise<void> | undefined)[] = [];

  /** With `isRepeat` they are a script's, which may have been applied before, so each says only how things are to be. */
  constructor(
    private readonly service: Service,
    private readonly files: FileAccess,
    public settings: Settings,
    private readonly isRepeat = false,
  ) {}

  /** Gives what is to be said of it afterwards. */
  async write(draft: Draft, statement: Defining): Promise<(outcome: Outcome) => Done> {
    const { service, files, isRepeat } = this;
    const saying = (message: string, warnings?: readonly string[]) => (): Done => ({ message, warnings });
    if (statement.kind === 'set') {
      this.settings = settingsAfter(this.settings, statement);
      return saying(`Set ${statement.option.name.text} to ${statement.option.value}.`);
    }
    if (statement.kind === 'createIndex' || statement.kind === 'dropIndex' || statement.kind === 'setStatistics')
      return this.writeAttribute(draft, statement);
    const { name, kind } = statement;
    const isOptional = 'ifExists' in statement && (statement.ifExists || (isRepeat && kind !== 'alter'));
    if (isOptional && !draft.get(name.text)) return saying(`There is no ${name.text}.`);
    if (kind === 'drop') {
      const names = draft.drop(draft.find(name), statement.cascades === true, name.at).map((item) => item.name);
      return saying(`Dropped ${names.reverse().join(', ')}.`);
    }
    if (kind === 'rename') {
      const before = draft.find(name).name;
      return saying(`Renamed ${before} to ${draft.rename(statement, isRepeat).name}.`);
    }
    const known = draft.warnings.length;
    const item =
      kind === 'alter' ? draft.alter(statement, isRepeat) : draft.declare(statement, this.settings, isRepeat);
    if (item?.isSource) draft.warnings.push(...(await inferFor(service, item, files)));
    const warnings = draft.warnings.slice(known);
    return item ? (outcome) => this.report(item, outcome, warnings) : saying(`${name.text} already exists.`, warnings);
  }

  private writeAttribute(
    draft: Draft,
    statement: StatementOf<'createIndex' | 'dropIndex' | 'setStatistics'>,
  ): () => Done {
    const { service, settings, isRepeat } = this;
    let message = '';
    const item =
      statement.kind === 'dropIndex'
        ? undefined
        : draft.find(statement.kind === 'createIndex' ? statement.on : statement.name);
    const entry = (): Entry => service.catalog.get((item as Item).name) as Entry;
    const isGone = (): boolean => item !== undefined && draft.get(item.name) !== item;
    this.checks.push((resolution) => {
      const readable = resolution.stepOf(item)?.readable;
      if (isGone()) return;
      if (statement.kind !== 'setStatistics') checkIndex(service, statement, readable, isRepeat);
      else if (!readable || readable.kind === 'view') throw statisticsOfQuery(statement.name);
      else withOverrides({}, statement, readable, newContext(service.environment, settings));
    });
    draft.agenda.push(async () => {
      if (isGone()) return;
      if (statement.kind === 'dropIndex') message = await dropIndex(service, { ...statement, ifExists: true });
      else if (statement.kind === 'setStatistics')
        ({ message } = await setStatistics(service, statement, entry(), settings));
      else {
        const created = await createIndex(service, statement, entry(), isRepeat);
        message = created.message;
        this.building.push(created.built);
      }
    });
    return () => ({ message });
  }

  private report(item: Item, { steps }: Outcome, given: readonly string[]): Done {
    const { service } = this;
    const { name } = item;
    const step = steps.find((each) => each.item === item);
    const entry = service.catalog.get(name);
    if (!step || !entry) return { message: `Created ${name}, which the transaction then dropped.` };
    const others = steps.filter(
      (each) => !each.item.isTouched && each.action !== 'keep' && each.parents.includes(step),
    );
    const warnings = [
      ...given,
      ...others.map(
        ({ item: other, ousted, detail }) =>
          `${other.name} was ${ousted ? 'created anew' : 'replaced'} too, since ${detail}.`,
      ),
      ...[step, ...others].flatMap((each) => each.warnings),
      ...(entry.kind === 'query' ? warningsOfChanges(service, entry) : []),
    ];
    return {
      message: messageOf(step, entry),
      warnings,
      ...(entry.kind === 'query' && { id: entry.id, since: sinceOf(entry) }),
    };
  }
}

function messageOf({ item: { name, kind }, action, detail, ousted, replaced }: Step, entry: Entry): string {
  if (action === 'keep') return `${name} stays as it is.`;
  if (action === 'alter') return `Altered ${name}${detail ? `: it ${detail}` : ''}.`;
  if (ousted) return `Created ${name} anew${detail ? `, since ${detail}` : ''}.`;
  if (!replaced) return entry.kind === 'source' ? `Created ${kind} ${name}.` : `Started ${name}.`;
  const time = (entry as QueryEntry).definition.replaced?.at;
  const how = action === 'replace' ? 'from its state' : 'by reading its sources again';
  return `Replaced ${name} ${how}${time === undefined ? '' : `, as of ${formatTimestamp(time)}`}.`;
}

/** Gives a result for each statement, and the settings after them. */
export async function transact(
  service: Service,
  files: FileAccess,
  settings: Settings,
  statements: readonly Statement[],
): Promise<{ readonly results: Done[]; readonly settings: Settings }> {
  const drafting = new Drafting(service, files, settings);
  const ending = { begin: 'Began a transaction.', commit: 'Committed.' };
  if (statements.at(-1)?.kind === 'rollback')
    return {
      settings,
      results: statements.map(({ kind }) => ({ message: kind === 'begin' ? ending.begin : 'Rolled back.' })),
    };
  const reports: ((outcome: Outcome) => Done)[] = [];
  const outcome = await carryOut(service, {
    files,
    write: async (draft) => {
      for (const statement of statements)
        reports.push(
          isDefining(statement)
            ? await drafting.write(draft, statement)
            : () => ({ message: ending[statement.kind as 'begin' | 'commit'] }),
        );
    },
    check: (resolution) => {
      for (const check of drafting.checks) check(resolution);
    },
  });
  await Promise.all(drafting.building);
  return { results: reports.map((report) => report(outcome)), settings: drafting.settings };
}
