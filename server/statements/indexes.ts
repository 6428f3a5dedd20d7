/** CREATE INDEX and DROP INDEX. */

import { matches, type Source, type View } from '../../planner/logical/catalog.js';
import { checkName, columnIndex } from '../../planner/logical/define-source.js';
import type { IndexDefinition } from '../../planner/physical/access-path.js';
import type { ResultColumn } from '../../planner/physical/plan.js';
import { SqlError } from '../../planner/sql/sql-error.js';
import { suggest } from '../../planner/sql/suggest.js';
import type { Name, StatementOf } from '../../planner/sql/syntax.js';
import type { Entries, Entry, QueryEntry } from '../service/entries.js';
import type { Service } from '../service/service.js';

const [MOST_INDEXES, MOST_COLUMNS] = [16, 8];

export interface Created {
  readonly message: string;
  /** Resolves once reads can use it. */
  readonly built?: Promise<void>;
}

/** With `replaces`, it takes the place of one that has its name and differs. */
export async function createIndex(
  service: Service,
  statement: StatementOf<'createIndex'>,
  entry: Entry,
  replaces = false,
): Promise<Created> {
  const { on, ifNotExists } = statement;
  if (entry.kind === 'source' || !entry.view || entry.result.plan.kind === 'events')
    throw holdsNoRows(entry.name, entry.kind === 'source' && entry.source.kind === 'table', on);
  const { columns, name } = indexOf(statement, entry.name, entry.result.plan.columns);
  const owner = ownerOf({ ...name, quoted: false }, service.catalog);
  if (owner) {
    const isSame = (index: IndexDefinition): boolean =>
      matches(name, index.name) && `${index.columns}` === `${columns}`;
    if (ifNotExists || (replaces && owner === entry && entry.definition.indexes?.some(isSame)))
      return { message: `${name.text} already exists.` };
    if (!replaces) throw indexExists(name);
    await dropIndex(service, { name: { ...name, quoted: false }, ifExists: true });
  }
  const { indexes = [] } = entry.definition;
  if (indexes.length >= MOST_INDEXES || columns.length > MOST_COLUMNS) {
    const message = `A query has at most ${MOST_INDEXES} indexes, each of at most ${MOST_COLUMNS} columns.`;
    throw new SqlError('limit_exceeded', message, on.at, 'SHOW INDEXES lists them.');
  }
  const index = { name: name.text, columns };
  await service.redefine(entry, { indexes: [...indexes, index] });
  return { message: `Created the index ${name.text}.`, built: entry.result.rows.addIndex(index) };
}

export async function dropIndex(
  service: Service,
  { name, ifExists }: Pick<StatementOf<'dropIndex'>, 'name' | 'ifExists'>,
): Promise<string> {
  const { catalog } = service;
  const entry = ownerOf(name, catalog);
  if (!entry && ifExists) return `There is no index ${name.text}.`;
  if (!entry) throw unknownIndex(name, catalog);
  const { indexes = [] } = entry.definition;
  const [index] = indexes.filter((each) => matches(name, each.name));
  await service.redefine(entry, { indexes: indexes.filter((each) => each !== index) });
  entry.result.rows.dropIndex(index.name);
  return `Dropped the index ${index.name}.`;
}

function ownerOf(name: Name, { queries }: Entries): QueryEntry | undefined {
  return queries.find(({ definition }) => definition.indexes?.some((index) => matches(name, index.name)));
}

/** Before anything is changed. `on` is what its query is to be. With `isRepeat`, it may have been run before. */
export function checkIndex(
  { catalog }: Service,
  statement: StatementOf<'createIndex' | 'dropIndex'>,
  on: Source | View | undefined,
  isRepeat: boolean,
): void {
  if (statement.kind === 'dropIndex') {
    if (!isRepeat && !statement.ifExists && !ownerOf(statement.name, catalog))
      throw unknownIndex(statement.name, catalog);
    return;
  }
  if (statement.name) checkName(statement.name);
  if (on?.kind !== 'view' || on.result?.kind === 'stream')
    throw holdsNoRows(statement.on.text, on?.kind === 'table', statement.on);
  const { columns = [], connector } = on.result ?? {};
  if (connector?.kind === 'result') indexOf(statement, on.name, columns.slice(0, connector.shown));
}

/** The name that it gives the index. */
export function indexOf(
  statement: StatementOf<'createIndex'>,
  on: string,
  all: readonly ResultColumn[],
): { readonly name: Name; readonly columns: number[] } {
  const columns = [...new Set(statement.columns.map((column) => columnIndex(all, column, on)))];
  return {
    columns,
    name: statement.name ?? { ...statement.on, text: [on, ...columns.map((at) => all[at].name), 'idx'].join('_') },
  };
}

function holdsNoRows(name: string, isTable: boolean, { at }: Name): SqlError {
  const hint = `Name the rows to look among, as in CREATE VIEW recent AS SELECT * FROM ${name}${isTable ? '' : ' WINDOW(RANGE 1 HOUR)'}, and index that.`;
  return new SqlError(
    'invalid_query',
    `An index is on the rows that a named query holds, and ${name} holds none.`,
    at,
    hint,
  );
}

function indexExists({ text, at }: Name): SqlError {
  return new SqlError(
    'already_exists',
    `There is already an index "${text}".`,
    at,
    'DROP INDEX it first, or add IF NOT EXISTS.',
  );
}

function unknownIndex({ text, at }: Name, { queries }: Entries): SqlError {
  const known = queries.flatMap(({ definition }) => definition.indexes?.map((index) => index.name) ?? []);
  return new SqlError(
    'unknown_name',
    `There is no index "${text}".`,
    at,
    suggest(text, known, 'SHOW INDEXES lists them.'),
  );
}
