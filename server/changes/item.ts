import type { Settings } from '../../planner/logical/settings.js';
import { essenceOfText, plainText, quotedIfNeeded, withOption } from '../../planner/sql/definition-text.js';
import { namesReadBy } from '../../planner/sql/names-read.js';
import { SqlError } from '../../planner/sql/sql-error.js';
import { parseScript } from '../../planner/sql/statements.js';
import type { StatementOf } from '../../planner/sql/syntax.js';
import type { InferredColumn } from '../catalog/definitions.js';
import type { ObjectChange } from '../client/types.js';
import type { Entry } from '../service/entries.js';
import { settingsFrom } from '../service/options.js';

export type Defining = StatementOf<'createSource' | 'createView' | 'createSink' | 'select'>;

/** What SHOW CREATE gives. A query that was named over REST has no CREATE of its own. */
export function createText(name: string | undefined, sql: string): string {
  const text = plainText(sql);
  return name === undefined || /^CREATE\b/i.test(text) ? text : `CREATE VIEW ${quotedIfNeeded(name)} AS ${text}`;
}

/** A stream, table, query or sink, as it is to be. */
export class Item {
  /** Where in the script it was last touched, if it was. */
  at?: number;
  /** The script has the whole of its text. */
  isDeclared = false;
  /** The script names it, so that it is not pruned. */
  isWanted = false;
  acceptsPartial = false;
  /** It is to be replaced even by the same SQL, so that it has a plan of its own. */
  leavesGraph = false;
  inferred?: readonly InferredColumn[];
  settings: Settings;
  private parsed?: Defining;
  private isWritten = false;

  /** Without a name of its own, it has its id for one. `entry` is what it is now. */
  constructor(
    public name: string,
    public sql: string,
    public entry?: Entry,
    readonly isNamed = entry?.definition.name !== undefined || entry?.kind !== 'query',
  ) {
    this.settings = settingsFrom(entry?.kind === 'query' ? entry.definition.settings : {});
    this.inferred = entry?.kind === 'source' ? entry.definition.inferred : undefined;
  }

  get statement(): Defining {
    this.parsed ??= parseScript(this.sql)[0] as Defining;
    return this.parsed;
  }

  get isTouched(): boolean {
    return this.at !== undefined;
  }

  get isSource(): boolean {
    return this.isTouched ? this.statement.kind === 'createSource' : this.entry?.kind === 'source';
  }

  get kind(): ObjectChange['kind'] {
    const { entry, isTouched, isNamed } = this;
    if (entry && !isTouched) return kindOf(entry);
    const { statement } = this;
    if (statement.kind === 'createSource') return statement.object;
    return statement.kind === 'createSink' ? 'sink' : isNamed ? 'view' : 'query';
  }

  /** The names that its text reads, as they are written. */
  get uses(): readonly string[] {
    const { entry, isTouched } = this;
    if (!isTouched) return entry?.kind === 'query' ? entry.uses : [];
    const { statement } = this;
    return statement.kind === 'createSource' ? [] : namesReadBy(statement.query).map(({ text }) => text);
  }

  /** Layout and comments make no difference. */
  says(sql: string): boolean {
    return sql === this.sql || this.essenceOf(sql) === this.essenceOf(this.sql);
  }

  /** The same, whatever a sink's options are. */
  readsAs(sql: string): boolean {
    const bare = (text: string): string => {
      const statement = parseScript(text)[0];
      const options = statement.kind === 'createSink' ? statement.options : [];
      return this.essenceOf(options.reduce((rest, { name }) => withOption(rest, name.text, undefined), text));
    };
    return sql === this.sql || bare(sql) === bare(this.sql);
  }

  /** As the script has it. */
  write(statement: Defining, settings: Settings): void {
    [this.sql, this.parsed, this.settings] = [plainText(statement.text), statement, settings];
    [this.at, this.isDeclared, this.isWanted, this.isWritten] = [statement.at, true, true, true];
    this.acceptsPartial = statement.kind !== 'select' && statement.acceptsPartial === true;
  }

  /** For the statement at `at`. */
  edit(sql: string, at: number): void {
    [this.sql, this.at, this.parsed, this.isWritten] = [sql, at, undefined, false];
  }

  /** An error in its text, at a place in the script. `otherwise` serves if the script does not touch it. */
  placed(error: SqlError, otherwise: number): SqlError {
    if (this.isWritten) return error;
    const message = error.message.includes(this.name) ? error.message : `${this.name}: ${error.message}`;
    return new SqlError(error.code, message, this.at ?? otherwise, error.hint);
  }

  private essenceOf(sql: string): string {
    return essenceOfText(createText(this.isNamed ? this.name : undefined, sql));
  }

  refusal(code: SqlError['code'], message: string, hint: string): SqlError {
    const { parsed, at = 0, isWritten } = this;
    return new SqlError(code, message, isWritten && parsed && parsed.kind !== 'select' ? parsed.name.at : at, hint);
  }
}

export function kindOf(entry: Entry): ObjectChange['kind'] {
  if (entry.kind === 'source') return entry.source.kind;
  if (entry.view) return 'view';
  if (entry.sink || /^CREATE\s+SINK\b/i.test(entry.sql)) return 'sink';
  return entry.definition.name === undefined ? 'query' : 'view';
}
