/** CREATE INDEX and DROP INDEX. */
import { matches } from '../../planner/logical/catalog.js';
import { columnIndex } from '../../planner/logical/define-source.js';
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

export async function createIndex(
  service: Service,
  statement: StatementOf<'createIndex'>,
  entry: Entry,
): Promise<Created> {
  const { on, ifNotExists } = statement;
  if (entry.kind === 'source' || !entry.view || entry.result.plan.kind === 'events') {
    const example = entry.kind === 'source' && entry.source.kind === 'table' ? '' : ' WINDOW(RANGE 1 HOUR)';
    const hint = `Name the rows to look among, as in CREATE VIEW recent AS SELECT * FROM ${entry.name}${example}, and index that.`;
    throw new SqlError(
      'invalid_query',
      `An index is on the rows that a named query holds, and ${entry.name} holds none.`,
      on.at,
      hint,
    );
  }
  const { columns: all } = entry.result.plan;
  const columns = [...new Set(statement.columns.map((column) => columnIndex(all, column, entry.name)))];
  const name = statement.name ?? { ...on, text: [entry.name, ...columns.map((at) => all[at].name), 'idx'].join('_') };
  if (ownerOf({ ...name, quoted: false }, service.catalog)) {
    if (ifNotExists) return { message: `${name.text} already exists.` };
    throw new SqlError(
      'already_exists',
      `There is already an index "${name.text}".`,
      name.at,
      'DROP INDEX it first, or add IF NOT EXISTS.',
    );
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

export async function dropIndex(service: Service, { name, ifExists }: StatementOf<'dropIndex'>): Promise<string> {
  const { catalog } = service;
  const entry = ownerOf(name, catalog);
  if (!entry && ifExists) return `There is no index ${name.text}.`;
  if (!entry) {
    const known = catalog.queries.flatMap(({ definition }) => definition.indexes?.map((index) => index.name) ?? []);
    throw new SqlError(
      'unknown_name',
      `There is no index "${name.text}".`,
      name.at,
      suggest(name.text, known, 'SHOW INDEXES lists them.'),
    );
  }
  const { indexes = [] } = entry.definition;
  const [index] = indexes.filter((each) => matches(name, each.name));
  await service.redefine(entry, { indexes: indexes.filter((each) => each !== index) });
  entry.result.rows.dropIndex(index.name);
  return `Dropped the index ${index.name}.`;
}

function ownerOf(name: Name, { queries }: Entries): QueryEntry | undefined {
  return queries.find(({ definition }) => definition.indexes?.some((index) => matches(name, index.name)));
}
