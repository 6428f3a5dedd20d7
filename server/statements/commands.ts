/** The small statements that a session, a transaction and a script all run. */
import { withOverrides } from '../../planner/cost/overrides.js';
import type { Source } from '../../planner/logical/catalog.js';
import { type Settings, withSetting } from '../../planner/logical/settings.js';
import { deletedRow, insertedRows } from '../../planner/logical/written-rows.js';
import { newContext } from '../../planner/plan-query.js';
import { SqlError } from '../../planner/sql/sql-error.js';
import type { Name, StatementOf } from '../../planner/sql/syntax.js';
import type { Records } from '../../runtime/formats/records.js';
import { writtenRecords } from '../embedded/ingest.js';
import type { Entry } from '../service/entries.js';
import type { Service } from '../service/service.js';
import { type EmbeddedEntry, ONLY_EMBEDDED, storeRecords } from './writes.js';

export interface Done {
  readonly message: string;
  readonly warnings?: readonly string[];
  readonly id?: string;
  readonly since?: number;
  readonly accepted?: number;
  readonly late?: number;
  readonly rejected?: readonly { readonly index: number; readonly message: string }[];
}

export function settingsAfter(settings: Settings, { option: { name, value, valueAt } }: StatementOf<'set'>): Settings {
  const refuse = (message: string, hint: string): Error =>
    new SqlError('invalid_option', message, message.includes('no setting') ? name.at : valueAt, hint);
  return withSetting(settings, name.text, value, refuse);
}

export function statisticsOfQuery({ text, at }: Name): SqlError {
  const hint = 'Set those of the streams and tables that it reads.';
  return new SqlError('invalid_query', `The statistics of ${text} follow from its query.`, at, hint);
}

export async function setStatistics(
  service: Service,
  statement: StatementOf<'setStatistics'>,
  entry: Entry,
  settings: Settings,
): Promise<Done> {
  if (entry.kind !== 'source') throw statisticsOfQuery({ ...statement.name, text: entry.name });
  const context = newContext(service.environment, settings);
  const overrides = withOverrides(entry.definition.overrides ?? {}, statement, entry.source, context);
  await service.redefine(entry, { overrides });
  return {
    message: `${statement.figures.length > 0 ? 'Set' : 'Reset'} the statistics of ${entry.name}, for queries that start from now on.`,
  };
}

/** What an INSERT or DELETE writes. `source` is not there for a query. */
export function recordsOf(
  { environment }: Service,
  statement: StatementOf<'insert' | 'delete'>,
  name: string,
  source: Source | undefined,
  settings: Settings,
): Records {
  if (source?.connector.kind !== 'embedded') {
    const origin = !source ? 'its query' : source.connector.kind === 'file' ? 'its file' : 'Kafka';
    throw new SqlError('invalid_query', `${name} gets its rows from ${origin}.`, statement.name.at, ONLY_EMBEDDED);
  }
  const context = newContext(environment, settings);
  const deletes = statement.kind === 'delete';
  const rows = deletes ? [deletedRow(statement, source, context)] : insertedRows(statement, source, context);
  return writtenRecords(source, rows, deletes);
}

/** With a `key`, running it again writes nothing. */
export async function writeRows(
  service: Service,
  statement: StatementOf<'insert' | 'delete'>,
  entry: Entry,
  settings: Settings,
  key?: string,
): Promise<Done> {
  const source = entry.kind === 'source' ? entry.source : undefined;
  const records = recordsOf(service, statement, entry.name, source, settings);
  const receipt = await storeRecords(entry as EmbeddedEntry, source as Source, [records], key, 'script');
  const { accepted } = receipt;
  const message =
    statement.kind === 'delete'
      ? `Deleted the key from ${entry.name}.`
      : `Inserted ${accepted} row${accepted === 1 ? '' : 's'} into ${entry.name}.`;
  return { message: accepted === 0 ? 'Nothing was written.' : message, ...receipt };
}
