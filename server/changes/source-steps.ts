/** What becomes of a stream or table that is declared anew. */

import { columnKeysOf } from '../../planner/logical/column-keys.js';
import { defineShapeless, defineSource } from '../../planner/logical/define-source.js';
import { formatType, type SqlType } from '../../planner/logical/types.js';
import type { Source } from '../../planner/physical/plan.js';
import type { CreateSource } from '../../planner/sql/syntax.js';
import { storageOf } from '../../runtime/batch/column.js';
import type { SourceEntry } from '../catalog/catalog.js';
import { inferColumns, withColumns } from '../catalog/infer-columns.js';
import { checkSource, type FileAccess } from '../catalog/source-checks.js';
import { shapeOf } from '../catalog/versions.js';
import type { Service } from '../service/service.js';
import { declaredBy, optionsOf } from '../service/source-options.js';
import type { Item } from './item.js';
import { same } from './same.js';
import type { Step } from './step.js';

/** For one that declares no columns. It keeps those that it has, for as long as it reads the same place. Gives the warnings. */
export async function inferFor(service: Service, item: Item, files: FileAccess): Promise<readonly string[]> {
  const { environment, options } = service;
  const { entry } = item;
  const statement = item.statement as CreateSource;
  if (statement.columns.length > 0) return [];
  const source = defineShapeless(statement, environment.evaluate);
  if (entry?.kind === 'source' && item.inferred && placeOf(declaredIn(service, entry)) === placeOf(source)) return [];
  const { columns, warnings } = await inferColumns(
    statement,
    source,
    checkSource(source, statement, files, options),
    options,
  );
  item.inferred = columns;
  return warnings;
}

export async function resolveSource(service: Service, step: Step, files: FileAccess): Promise<void> {
  const { environment, options } = service;
  const { item } = step;
  const statement = item.statement as CreateSource;
  if (statement.columns.length > 0) item.inferred = undefined;
  const declared = defineSource(withColumns(statement, item.inferred), environment.evaluate);
  const entry = item.entry?.kind === 'source' ? item.entry : undefined;
  const before = entry && declaredIn(service, entry);
  const changesColumns = !before || !same(shapeOf(before), shapeOf(declared));
  const changesOptions = !before || !same(optionsOf(before), optionsOf(declared));
  const reason = before ? whyAnew(before, declared, changesOptions) : item.entry && `it becomes a ${declared.kind}`;
  if (entry && !reason && !changesColumns && !changesOptions) return;

  const isInPlace = before !== undefined && placeOf(before) === placeOf(declared);
  const path = checkSource(declared, statement, files, options, isInPlace ? entry?.definition.path : undefined);
  if (entry && !reason) {
    checkHeldRows(item, entry, declared);
    const version = { ...entry.source, ...shapeOf(declared), name: item.name, version: entry.versions.length };
    if (changesColumns) service.sources.set(version, entry);
    [step.action, step.changesOptions] = ['alter', changesOptions];
    step.detail = [...columnChanges(entry.source, declared), ...(changesOptions ? ['has other options'] : [])].join(
      ', ',
    );
    if (changesColumns) step.readable = step.version = version;
    return;
  }
  if (item.entry) checkEmpty(item, item.entry, reason as string);
  const { name, sql, inferred } = item;
  const sequence = service.sequence++;
  const { store } = options;
  // A write that raced with a DROP may have left a log under this number.
  if (store.list(['log', sequence]).length > 0) await store.write({ remove: [['log', sequence]] });
  step.opened = service.openSource({ kind: 'source', sequence, name, sql, path, inferred }, declared);
  [step.action, step.detail] = [item.entry ? 'rebuild' : 'create', reason];
  [step.ousted, step.readable] = [item.entry, step.opened.source];
}

/** Rows that Weir itself holds exist nowhere else. */
export function checkEmpty(item: Item, entry: NonNullable<Item['entry']>, reason: string): void {
  if (entry.kind !== 'source' || !entry.log?.entries.head.rows) return;
  throw item.refusal(
    'cannot_rebuild',
    `${item.name} would lose the rows that were written to it, since ${reason}.`,
    'Declare another beside it, or DROP it first.',
  );
}

function declaredIn({ environment }: Service, { sql, definition }: SourceEntry): Source {
  return declaredBy(sql, definition.inferred, environment);
}

function placeOf({ connector }: Source): string {
  const { kind } = connector;
  return `${kind} ${kind === 'kafka' ? connector.topic : kind === 'file' ? connector.path : ''}`;
}

/** Why its readers cannot go on from where they are, if so. */
function whyAnew(before: Source, after: Source, changesOptions: boolean): string | undefined {
  const differs = (part: (source: Source) => readonly (number | undefined)[]): boolean =>
    !same(
      ...([before, after].map((each) => part(each).map((at) => columnKeysOf(each)[at ?? -1])) as [unknown, unknown]),
    );
  if (before.kind !== after.kind) return `it becomes a ${after.kind}`;
  if (placeOf(before) !== placeOf(after)) return 'its rows come from elsewhere';
  if (differs(({ primaryKey, deleteWhen }) => [...primaryKey, deleteWhen])) return 'its key changes';
  if (differs(({ timeColumn, validUntil }) => [timeColumn, validUntil])) return 'its time column changes';
  const isReadOtherwise =
    after.connector.kind === 'file' ? changesOptions : before.format.envelope !== after.format.envelope;
  return isReadOtherwise ? 'its records are read in another way' : undefined;
}

function columnChanges(before: Source, after: Source): string[] {
  const find = (source: Source, name: string): Source['columns'][number] | undefined =>
    source.columns.find((each) => each.name.toLowerCase() === name.toLowerCase());
  return [
    ...after.columns.flatMap((column) => {
      const old = find(before, column.name);
      return old ? (same(old, column) ? [] : `changes ${column.name}`) : `adds ${column.name}`;
    }),
    ...before.columns.flatMap(({ name }) => (find(after, name) ? [] : `drops ${name}`)),
  ];
}

/** The rows of an embedded log stay as they were written, so they must fit the new columns. */
function checkHeldRows(item: Item, { log, source }: SourceEntry, after: Source): void {
  for (const { name, type, notNull } of log?.entries.head.rows ? after.columns : []) {
    const old = source.columns.find((each) => each.name.toLowerCase() === name.toLowerCase());
    if (notNull && !old?.notNull)
      throw item.refusal(
        'invalid_query',
        `Rows that ${item.name} already has may have no value in ${name}.`,
        'Leave out NOT NULL.',
      );
    if (old && !widens(old.type, type))
      throw item.refusal(
        'type_mismatch',
        `The rows that ${item.name} already has hold ${name} as ${formatType(old.type)}, which cannot become ${formatType(type)}.`,
        'Add a column of that type under another name.',
      );
  }
}

function widens(from: SqlType, to: SqlType): boolean {
  if (from.kind === 'decimal' && to.kind === 'decimal')
    return (
      from.scale === to.scale &&
      (to.precision ?? Infinity) >= (from.precision ?? Infinity) &&
      storageOf(from) === storageOf(to)
    );
  const isWider = from.kind === 'int' && ['bigint', 'double'].includes(to.kind);
  return (from.kind === to.kind || isWider) && storageOf(from) === storageOf(to);
}
