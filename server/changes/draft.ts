/** The catalog as some statements would leave it. It is only text: nothing in it has been planned, stored or started. */

import { unknownRelation } from '../../planner/logical/bind/from.js';
import { checkName } from '../../planner/logical/define-source.js';
import type { Settings } from '../../planner/logical/settings.js';
import { essenceOfText } from '../../planner/sql/definition-text.js';
import { SqlError } from '../../planner/sql/sql-error.js';
import type { Name, StatementOf } from '../../planner/sql/syntax.js';
import type { Entries, Entry, QueryEntry } from '../service/entries.js';
import type { Key } from '../storage/store.js';
import { alteredText, renamedText, textReading } from './edits.js';
import { Item } from './item.js';

export type Creating = StatementOf<'createSource' | 'createView' | 'createSink'>;

export function alreadyExists({ text, at }: Name, hint = 'DROP it first, or add IF NOT EXISTS.'): SqlError {
  return new SqlError('already_exists', `There is already something called "${text}".`, at, hint);
}

export function inUse(name: string, readers: readonly string[], at: number): SqlError {
  const hint = `Drop those first: DROP QUERY ${readers[0]}.`;
  return new SqlError('in_use', `${name} is read by ${readers.join(', ')}.`, at, hint);
}

/** For a CREATE … IF NOT EXISTS of something that does. */
export function warningsOfSkipping(existing: Item, { text }: Creating): string[] {
  if (existing.says(text)) return [];
  return [
    `${existing.name} goes on with other SQL than this. SHOW CREATE gives that, and CREATE OR REPLACE changes it.`,
  ];
}

export class Draft {
  /** Readers come before what they read. */
  readonly dropped: Entry[] = [];
  readonly warnings: string[] = [];
  /** In the script's order: what is to be started, and what is to be done, once the definitions are stored. */
  readonly agenda: (Item | (() => Promise<void>))[] = [];
  /** What is to be stored together with the definitions. */
  readonly notes: (readonly [Key, unknown])[] = [];
  private readonly byName = new Map<string, Item>();
  private readonly renames: (readonly [from: string, to: string])[] = [];
  /** The queries that have no name, by their text. */
  private unnamed?: Map<string, Item>;

  constructor(catalog: Entries) {
    for (const entry of [...catalog.sources, ...catalog.queries]) this.add(new Item(entry.name, entry.sql, entry));
  }

  get items(): Item[] {
    return [...this.byName.values()];
  }

  /** By name in any letter case, or by a query's id. */
  get(name: string): Item | undefined {
    const byId = ({ entry }: Item): boolean => entry?.kind === 'query' && entry.id === name;
    return this.byName.get(name.toLowerCase()) ?? (name.startsWith('q_') ? this.items.find(byId) : undefined);
  }

  find(name: Name): Item {
    const item = this.get(name.text);
    if (item) return item;
    throw unknownRelation(name, this.names());
  }

  names(): string[] {
    return this.items.flatMap(({ name, kind }) => (kind === 'sink' || kind === 'query' ? [] : name));
  }

  readersOf({ name }: Item): Item[] {
    return this.items.filter(({ uses }) => uses.some((each) => each.toLowerCase() === name.toLowerCase()));
  }

  /** The SQL that it has now, with the names that it and those that it reads are to have. */
  runningText({ name, entry }: Item): string {
    const { sql } = entry as Entry;
    if (this.renames.length === 0) return sql;
    return this.renames.reduce(
      (text, [from, to]) => textReading({ name, sql: text }, from, to, 0),
      renamedText({ sql }, name),
    );
  }

  /** Gives nothing if IF NOT EXISTS passes it over. With `replaces`, a CREATE needs no OR REPLACE for what is not yet declared. */
  declare(statement: Creating, settings: Settings, replaces = false): Item | undefined {
    const { name, ifNotExists, orReplace } = statement;
    checkName(name);
    const existing = this.get(name.text);
    if (existing && ifNotExists) {
      existing.isWanted = true;
      this.warnings.push(...warningsOfSkipping(existing, statement));
      return undefined;
    }
    if (existing && !orReplace && (!replaces || existing.isDeclared)) throw alreadyExists(name);
    if (existing && !existing.isNamed) throw alreadyExists(name, 'That is the id of a query without a name.');
    const item = existing ?? this.add(new Item(name.text, statement.text));
    item.write(statement, settings);
    // It keeps the spelling that its readers know.
    if (item.name !== name.text) item.edit(renamedText(item, item.name), statement.at);
    this.agenda.push(item);
    return item;
  }

  /** A query without a name is known by its text. */
  select(statement: StatementOf<'select'>, settings: Settings, id: string): void {
    const lasts = ({ isNamed, entry }: Item): boolean => !isNamed && !(entry as QueryEntry).definition.temporary;
    this.unnamed ??= new Map(this.items.filter(lasts).map((each) => [essenceOfText(each.sql), each]));
    const essence = essenceOfText(statement.text);
    const known = this.unnamed.get(essence);
    const item = known && this.get(known.name) ? known : this.add(new Item(id, statement.text, undefined, false));
    this.unnamed.set(essence, item);
    item.write(statement, settings);
    this.agenda.push(item);
  }

  /** With `isRepeat`, a column that is already there, or gone, is no fault. */
  alter(statement: StatementOf<'alter'>, isRepeat = false): Item {
    const item = this.find(statement.name);
    for (const change of statement.changes) {
      const at = 'column' in change ? change.column.at : statement.name.at;
      const { sql, acceptsPartial } = alteredText(item, change, statement, isRepeat);
      item.edit(sql, at);
      item.acceptsPartial ||= acceptsPartial;
    }
    item.isWanted = true;
    return item;
  }

  /** With `isRepeat`, one that is new here becomes what already has that name. */
  rename({ name, to }: StatementOf<'rename'>, isRepeat = false): Item {
    const item = this.find(name);
    const other = this.get(to.text);
    checkName(to);
    if (!item.isNamed)
      throw new SqlError('invalid_query', `${item.name} has no name.`, name.at, 'Create it anew, with CREATE VIEW.');
    if (other && other !== item) {
      if (!isRepeat || item.entry || other.isTouched) throw alreadyExists(to, 'DROP it first, or rename that too.');
      item.entry = other.entry;
    } else if (item.entry) this.renames.push([item.name, to.text]);
    for (const reader of this.readersOf(item)) reader.edit(textReading(reader, item.name, to.text, name.at), name.at);
    this.byName.delete(item.name.toLowerCase());
    item.edit(renamedText(item, to.text), name.at);
    [item.name, item.isWanted] = [to.text, true];
    return this.add(item);
  }

  /** Gives all that go, with the item itself last. */
  drop(item: Item, cascades: boolean, at: number): Item[] {
    const readers = this.readersOf(item).filter((reader) => reader !== item);
    if (readers.length > 0 && !cascades)
      throw inUse(
        item.name,
        readers.map(({ name }) => name),
        at,
      );
    this.byName.delete(item.name.toLowerCase());
    const others = readers.flatMap((reader) => (this.get(reader.name) ? this.drop(reader, true, at) : []));
    if (item.entry) this.dropped.push(item.entry);
    return [...others, item];
  }

  private add(item: Item): Item {
    this.byName.set(item.name.toLowerCase(), item);
    return item;
  }
}
