/** Weir's syntax tree. Every `at` is an offset into the SQL text, for error messages. */

import type { Interval } from './durations.js';

export interface Name {
  readonly text: string;
  readonly quoted: boolean;
  readonly at: number;
}

export interface TypeName {
  readonly name: string;
  readonly parameters: readonly number[];
  readonly at: number;
}

export type Expression = { readonly at: number } & (
  | { readonly kind: 'number'; readonly text: string }
  | { readonly kind: 'string'; readonly value: string }
  | { readonly kind: 'boolean'; readonly value: boolean }
  | { readonly kind: 'null' }
  | { readonly kind: 'interval'; readonly millis: number; readonly months: number }
  | { readonly kind: 'name'; readonly parts: readonly Name[] }
  | { readonly kind: 'operator'; readonly operator: string; readonly operands: readonly Expression[] }
  | Call
  | {
      readonly kind: 'case';
      readonly branches: readonly { readonly when: Expression; readonly result: Expression }[];
      readonly otherwise?: Expression;
    }
  | { readonly kind: 'cast'; readonly operand: Expression; readonly type: TypeName; readonly orNull?: boolean }
  | { readonly kind: 'row'; readonly items: readonly Expression[] }
  | { readonly kind: 'subquery'; readonly query: Query }
  | { readonly kind: 'exists'; readonly query: Query }
  /** `operand operator ANY (query)`. IN and ALL are written in terms of it. */
  | { readonly kind: 'any'; readonly operator: string; readonly operand: Expression; readonly query: Query }
);

export type ExpressionOf<Kind extends Expression['kind']> = Extract<Expression, { kind: Kind }>;

export interface Call {
  readonly kind: 'call';
  readonly at: number;
  readonly name: string;
  readonly args: readonly Expression[];
  readonly star?: boolean;
  readonly distinct?: boolean;
  /** From inside the parentheses, or from WITHIN GROUP. */
  readonly orderBy?: readonly OrderItem[];
  readonly filter?: Expression;
  readonly over?: Over;
}

export interface OrderItem {
  readonly expression: Expression;
  readonly descending: boolean;
  readonly nullsFirst: boolean;
}

export interface Over {
  readonly partitionBy: readonly Expression[];
  readonly orderBy: readonly OrderItem[];
  readonly frame?: Frame;
}

/** Offsets from the current row: negative precedes it, and null is unbounded. */
export interface Frame {
  readonly unit: 'rows' | 'range';
  readonly from: number | null;
  readonly to: number | null;
}

/** An amount that Weir may choose. The two are equal where just one was written. */
export interface Bounds {
  readonly worst: number;
  readonly best: number;
}

export type Window = { readonly at: number; readonly granularity?: Bounds } & (
  | { readonly kind: 'now' }
  | { readonly kind: 'range'; readonly size: Bounds | null; readonly slide: number }
  | {
      readonly kind: 'rows';
      readonly size: Bounds;
      readonly slide: number;
      readonly partitionBy: readonly Expression[];
    }
);

export type TableSource = { readonly at: number } & (
  | { readonly kind: 'named'; readonly name: Name }
  | { readonly kind: 'derived'; readonly query: Query; readonly lateral: boolean }
  | { readonly kind: 'unnest'; readonly array: Expression; readonly ordinality: boolean }
  | Bucketing
);

/** TUMBLE, HOP, CUMULATE or SESSION. For a session, `size` is the gap, and for CUMULATE, `slide` is the step. */
export interface Bucketing {
  readonly kind: 'tumble' | 'hop' | 'cumulate' | 'session';
  readonly at: number;
  readonly input: TableSource;
  readonly partitionBy: readonly Expression[];
  readonly time: Name;
  readonly size: Interval;
  readonly slide: Interval;
  readonly zone?: { readonly name: string; readonly at: number };
  readonly offset: number;
}

export interface TableReference {
  readonly kind: 'table';
  readonly at: number;
  readonly source: TableSource;
  readonly alias?: Name;
  readonly columnAliases?: readonly Name[];
  readonly window?: Window;
}

export interface Join {
  readonly kind: 'join';
  readonly at: number;
  readonly type: 'inner' | 'left' | 'right' | 'full';
  readonly left: From;
  readonly right: From;
  readonly on?: Expression;
  readonly using?: readonly Name[] | 'natural';
}

export type From = TableReference | Join;

export type SelectItem =
  | { readonly kind: 'star'; readonly at: number; readonly table?: Name }
  | { readonly kind: 'expression'; readonly expression: Expression; readonly alias?: Name };

export interface Select {
  readonly kind: 'select';
  readonly at: number;
  readonly hint?: string;
  readonly online?: boolean;
  readonly distinct: boolean;
  readonly distinctOn?: readonly Expression[];
  readonly items: readonly SelectItem[];
  readonly from?: From;
  readonly where?: Expression;
  readonly groupBy: readonly Expression[];
  readonly having?: Expression;
  /** EMIT UPDATES. */
  readonly updates?: { readonly keep: number; readonly at: number };
}

export type QueryBody = { readonly at: number } & (
  | Select
  | { readonly kind: 'values'; readonly rows: readonly (readonly Expression[])[] }
  | {
      readonly kind: 'set';
      readonly operator: 'UNION' | 'INTERSECT' | 'EXCEPT';
      readonly all: boolean;
      readonly left: QueryBody;
      readonly right: QueryBody;
    }
  | { readonly kind: 'toStream'; readonly operator: 'ISTREAM' | 'DSTREAM' | 'RSTREAM'; readonly query: Query }
  | Query
);

export interface Query {
  readonly kind: 'query';
  readonly at: number;
  readonly with: readonly { readonly name: Name; readonly columns?: readonly Name[]; readonly query: Query }[];
  readonly body: QueryBody;
  readonly orderBy: readonly OrderItem[];
  readonly limit?: number;
  readonly offset?: number;
  /** It ends with EMIT CHANGES. */
  readonly emitsChanges?: boolean;
}

export interface Option {
  readonly name: Name;
  readonly value: string;
  readonly valueAt: number;
}

/** `rate = 100`, or with a list, `histogram = (1, 5, 20)` or `frequent = ('ORD' 0.3, 'DFW' 0.1)`. */
export interface Figure {
  readonly name: Name;
  readonly items: readonly { readonly value: Expression; readonly share?: Expression }[];
}

export interface ColumnDefinition {
  readonly name: Name;
  readonly type: TypeName;
  readonly notNull: boolean;
  /** What of the Kafka record it holds, if not a field of the value. */
  readonly metadata?: Name;
}

/** What each CREATE of a stream, table, view or sink says. */
export interface Creation {
  readonly name: Name;
  readonly ifNotExists: boolean;
  readonly orReplace?: boolean;
  /** `history = 'partial'`. */
  readonly acceptsPartial?: boolean;
}

export interface CreateSource extends Creation {
  readonly kind: 'createSource';
  readonly object: 'stream' | 'table';
  /** None, if they are to be inferred. */
  readonly columns: readonly ColumnDefinition[];
  readonly primaryKey: readonly Name[];
  readonly orderedBy?: Name;
  readonly validUntil?: Name;
  readonly options: readonly Option[];
}

/** `from` and `to` are where a new column's declaration stands in the script. */
export type Alteration =
  | {
      readonly kind: 'add';
      readonly column: Name;
      readonly from: number;
      readonly to: number;
      readonly isOptional: boolean;
    }
  | { readonly kind: 'drop'; readonly column: Name; readonly isOptional: boolean }
  | { readonly kind: 'set'; readonly options: readonly Option[] }
  | { readonly kind: 'reset'; readonly names: readonly Name[] };

export type StatementBody =
  | CreateSource
  | (Creation & { readonly kind: 'createView'; readonly query: Query })
  | (Creation & {
      readonly kind: 'createSink';
      readonly from: Name;
      readonly query: Query;
      /** Otherwise its query gives all of `from`. */
      readonly hasOwnQuery: boolean;
      readonly options: readonly Option[];
    })
  | {
      readonly kind: 'insert';
      readonly name: Name;
      readonly columns?: readonly Name[];
      readonly rows: readonly (readonly Expression[])[];
    }
  | { readonly kind: 'delete'; readonly name: Name; readonly where: Expression }
  | { readonly kind: 'drop'; readonly name: Name; readonly ifExists: boolean; readonly cascades?: boolean }
  | { readonly kind: 'alter'; readonly name: Name; readonly ifExists: boolean; readonly changes: readonly Alteration[] }
  | { readonly kind: 'rename'; readonly name: Name; readonly ifExists: boolean; readonly to: Name }
  | { readonly kind: 'pause'; readonly name: Name; readonly ifExists: boolean; readonly isPaused: boolean }
  | { readonly kind: 'begin' | 'commit' | 'rollback' }
  | { readonly kind: 'showCreate'; readonly name: Name }
  | {
      readonly kind: 'createIndex';
      readonly name?: Name;
      readonly ifNotExists: boolean;
      readonly on: Name;
      readonly columns: readonly Name[];
    }
  | { readonly kind: 'dropIndex'; readonly name: Name; readonly ifExists: boolean }
  | { readonly kind: 'show'; readonly what: 'streams' | 'tables' | 'queries' | 'sinks' | 'indexes' }
  | { readonly kind: 'describe'; readonly name: Name }
  /** Of a query's text, or of the running query with that name. */
  | { readonly kind: 'explain'; readonly analyze: boolean; readonly subject: Query | Name }
  | { readonly kind: 'showStatistics'; readonly name: Name }
  /** With no `figures`, it takes back those that were set. */
  | { readonly kind: 'setStatistics'; readonly name: Name; readonly column?: Name; readonly figures: readonly Figure[] }
  | { readonly kind: 'set'; readonly option: Option }
  | { readonly kind: 'select'; readonly query: Query };

/** `text` is the statement as it was typed, without its semicolon. */
export type Statement = StatementBody & { readonly at: number; readonly text: string };

export type StatementOf<Kind extends Statement['kind']> = Extract<Statement, { kind: Kind }>;
