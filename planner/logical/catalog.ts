/** What the planner needs to know about the names in a query. */
import type { Name, Query } from '../sql/syntax.js';
import type { Expr, Literal } from './expr.js';
import type { Clock, Step } from './plan.js';
import type { Settings } from './settings.js';
import type { SqlType } from './types.js';

/** A part of a Kafka record, or of a Debezium event's `source`, and perhaps one member of that. */
export interface Metadata {
  readonly part: 'key' | 'headers' | 'partition' | 'offset' | 'timestamp' | 'source';
  readonly member?: string;
}

export interface SourceColumn {
  readonly name: string;
  readonly type: SqlType;
  readonly notNull: boolean;
  readonly metadata?: Metadata;
}

export interface FormatOptions {
  readonly format: 'json' | 'csv' | 'avro';
  readonly envelope?: 'debezium';
  readonly keyFormat?: 'text' | 'avro' | 'integer';
  readonly delimiter?: string;
  readonly encoding?: string;
  readonly decimalSeparator?: '.' | ',';
  readonly timestampFormat?: string;
  /** How Debezium writes decimals, for events that have no schema to say. */
  readonly decimalFormat?: 'base64' | 'string';
  /** Debezium's JSON, where no declaration says what its values mean either. */
  readonly isInferred?: true;
  /** A table of Debezium's from before format 6, whose TEXT columns hold bytes and times as the connector encodes them. */
  readonly keepsEncoding?: true;
}

/** How old and how large a log may grow. Without either, it is kept whole. */
export interface Retention {
  readonly millis?: number;
  readonly bytes?: number;
}

/** What a query must know of a named query to read its changes. Columns are named by their position. */
export interface ResultShape {
  /** The columns after so many have no names. */
  readonly shown: number;
  /** See `Arrival`. */
  readonly arrival: { readonly time?: number; readonly order: readonly number[]; readonly unique: boolean };
  readonly clocks: readonly Clock[];
  /** The instants at which RSTREAM would repeat it. */
  readonly steps: readonly Step[];
  /** It is a relation that follows from the present rows of tables without times. */
  readonly isTimeless: boolean;
  readonly isConstant: boolean;
  /** The names of the declared streams and tables behind it, through any number of named queries. */
  readonly origins: readonly string[];
}

export type Connector =
  | ({ readonly kind: 'result' } & ResultShape)
  | { readonly kind: 'embedded'; readonly retention: Retention }
  /** The rows that a running query holds, for a SELECT that is answered once. */
  | { readonly kind: 'held' }
  | { readonly kind: 'file'; readonly path: string; readonly sortFirst: boolean }
  | { readonly kind: 'kafka'; readonly topic: string; readonly start: 'earliest' | 'latest' | number };

/** A declared stream or table, or the result of a named query. Columns are named by their position, and lengths of time are milliseconds. */
export interface Source {
  readonly kind: 'stream' | 'table';
  readonly name: string;
  /** Counts the changes to its columns. A query goes on with the version that it was created on. */
  readonly version?: number;
  readonly columns: readonly SourceColumn[];
  readonly primaryKey: readonly number[];
  readonly timeColumn?: number;
  readonly validUntil?: number;
  /** A BOOLEAN column that is true in rows which delete their key. */
  readonly deleteWhen?: number;
  readonly connector: Connector;
  readonly format: FormatOptions;
  /** These four only if they are declared. `runtime/time/rules.ts` has the defaults. */
  readonly lateness?: number;
  readonly idleTimeout?: number;
  readonly patience?: number;
  readonly onSilence?: 'advance' | 'hold';
  readonly maxFuture: number;
  readonly onLate: 'count' | 'reject';
  readonly onError?: 'set_aside' | 'fail';
}

/** A scan reads declared columns, or these facts about each record. */
export type SourceField = number | 'time' | 'partition' | 'offset' | 'deleted';

/** A named query. Others read its `result`. Without one, they run its text, under the settings that it was created with. */
export interface View {
  readonly kind: 'view';
  readonly name: string;
  readonly query: Query;
  readonly settings: Settings;
  readonly result?: Source;
}

export interface Catalog {
  find(name: Name): Source | View | undefined;
  names(): string[];
}

export interface UserFunction {
  readonly name: string;
  readonly kind: 'scalar' | 'aggregate';
  readonly args: readonly SqlType[];
  readonly returns: SqlType;
  /** Whether an aggregate can take a row back. */
  readonly removes: boolean;
}

/** Computes an expression that has no columns, or says why that fails. The runtime supplies it. */
export type Evaluate = (expr: Expr) => Literal | { readonly kind: 'failure'; readonly message: string };

/** One column of a sample, in the order of the source. NULL is NaN, or null for text. */
export type Values = Float64Array | readonly (string | null)[];

/** Computes an expression for each row of a sample, with NULL where it fails. Its columns are named by position. */
export type EvaluateOver = (expr: Expr, columns: readonly Values[], size: number) => Values;

/** Each call gives a table of its own for the rows that a running query holds, if one does. */
export interface HeldRows {
  ofQuery(view: View): Source | undefined;
  ofWindow(stream: Source, length: number): Source | undefined;
}

export interface Environment {
  /** Only for a SELECT that is answered once. */
  readonly held?: HeldRows;
  /** The query runs the text of each named query that it reads. */
  readonly inlinesViews?: boolean;
  /** Others will read the query, so its rows keep what is known of their arrival. */
  readonly isRead?: boolean;
  readonly catalog: Catalog;
  readonly functions: ReadonlyMap<string, UserFunction>;
  readonly evaluate: Evaluate;
  readonly evaluateOver: EvaluateOver;
  readonly workers: number;
  /** Bytes of state that a query may have. */
  readonly memoryLimit: number;
}

/** An unquoted name matches in any letter case. */
export function matches(name: Name, spelling: string): boolean {
  return name.quoted ? name.text === spelling : name.text.toLowerCase() === spelling.toLowerCase();
}

export function isTimeless({ kind, timeColumn, connector }: Source): boolean {
  return connector.kind === 'result' ? connector.isTimeless : kind === 'table' && timeColumn === undefined;
}

/** Whether its own rows take others back. Those of a table with a key only replace them. */
export function retractsRows({ kind, connector }: Source): boolean {
  return kind === 'table' && connector.kind === 'result' && !connector.isConstant;
}

export function originsOf({ name, connector }: Source): readonly string[] {
  return connector.kind === 'result' ? connector.origins : [name];
}

/** A source whose rows Weir has made itself. */
export function derivedSource(
  kind: Source['kind'],
  name: string,
  columns: readonly Pick<SourceColumn, 'name' | 'type'>[],
  connector: Connector,
): Source {
  return {
    kind,
    name,
    columns: columns.map((column) => ({ name: column.name, type: column.type, notNull: false })),
    primaryKey: [],
    connector,
    format: { format: 'json' },
    lateness: 0,
    idleTimeout: 0,
    maxFuture: Infinity,
    onLate: 'count',
  };
}
