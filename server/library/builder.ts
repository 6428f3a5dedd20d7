/** A typed way to write a query, after Squall's functional interface. It gives SQL, so it means just what SQL does. */
import { intervalFromText } from '../../planner/sql/durations.js';
import type { AnyRow } from '../client/types.js';
import { Expression, quotedName, type Typed } from './expression.js';

export type Columns<Row> = { readonly [Name in keyof Row]-?: Expression<Row[Name]> };
/** One argument for each stream or table that has been joined so far. */
type Scope<Rows extends readonly unknown[]> = { [Index in keyof Rows]: Columns<Rows[Index]> };
type Outputs = Readonly<Record<string, Typed<unknown>>>;
type RowOf<Given extends Outputs> = { [Name in keyof Given]: Given[Name] extends Typed<infer Type> ? Type : never };
type Condition<Rows extends readonly unknown[]> = (...rows: Scope<Rows>) => Typed<boolean | null>;
type Nullable<Row> = { [Name in keyof Row]: Row[Name] | null };

/** Milliseconds, or a text like `5 minutes`. */
export type Duration = number | string;

export type Window<Row> =
  | 'now'
  | { readonly range: Duration | 'unbounded'; readonly slide?: Duration }
  | { readonly rows: number; readonly slide?: number; readonly partitionBy?: readonly (keyof Row & string)[] };

function millisOf(duration: Duration): number {
  const interval = typeof duration === 'number' ? { months: 0, millis: duration } : intervalFromText(duration);
  if (interval?.months === 0) return interval.millis;
  throw new TypeError(`"${duration}" is not a length of time, like '5 minutes'.`);
}

function windowText(window: Window<AnyRow>): string {
  if (window === 'now') return 'NOW';
  const slide = window.slide === undefined ? '' : ` SLIDE ${millisOf(window.slide)}`;
  if ('range' in window) return `RANGE ${window.range === 'unbounded' ? 'UNBOUNDED' : millisOf(window.range)}${slide}`;
  const keys = window.partitionBy?.map(quotedName).join(', ');
  return `${keys ? `PARTITION BY ${keys} ` : ''}ROWS ${Number(window.rows)}${slide}`;
}

function scopeOf<Rows extends readonly unknown[]>(inputs: number): Scope<Rows> {
  const columnsOf = (_: unknown, index: number): object =>
    new Proxy({}, { get: (_target, name) => new Expression(`t${index}.${quotedName(String(name))}`) });
  return Array.from({ length: inputs }, columnsOf) as unknown as Scope<Rows>;
}

interface Clauses {
  readonly from: string;
  readonly inputs: number;
  readonly conditions: readonly string[];
}

function selectText({ from, conditions }: Clauses, outputs?: Outputs): string {
  const list = outputs && Object.entries(outputs).map(([name, { sql }]) => `${sql} AS ${quotedName(name)}`);
  return `SELECT ${list?.join(', ') ?? '*'} FROM ${from}${conditions.length > 0 ? ` WHERE ${conditions.join(' AND ')}` : ''}`;
}

/** Streams and tables that have been joined and filtered. */
export class Joined<Rows extends readonly unknown[]> {
  /** Only for the type checker. */
  declare readonly rowType?: Rows extends readonly [infer Only] ? Only : AnyRow;

  constructor(private readonly clauses: Clauses) {}

  /** With every column. */
  get sql(): string {
    return selectText(this.clauses);
  }

  join<Other>(other: Input<Other>, on: Condition<[...Rows, Other]>): Joined<[...Rows, Other]> {
    return this.joined('JOIN', other, on);
  }

  leftJoin<Other>(other: Input<Other>, on: Condition<[...Rows, Other]>): Joined<[...Rows, Nullable<Other>]> {
    return this.joined('LEFT JOIN', other, on);
  }

  where(condition: Condition<Rows>): Joined<Rows> {
    const { clauses } = this;
    return new Joined({
      ...clauses,
      conditions: [...clauses.conditions, condition(...scopeOf<Rows>(clauses.inputs)).sql],
    });
  }

  /** With aggregates, it gives one row. */
  select<Given extends Outputs>(outputs: (...rows: Scope<Rows>) => Given): Selection<RowOf<Given>> {
    return new Selection(selectText(this.clauses, outputs(...scopeOf<Rows>(this.clauses.inputs))));
  }

  /** A row for each group, with its keys and then its aggregates. */
  groupBy<Keys extends Outputs, Given extends Outputs = Record<never, never>>(
    keys: (...rows: Scope<Rows>) => Keys,
    aggregates?: (...rows: Scope<Rows>) => Given,
  ): Selection<RowOf<Keys & Given>> {
    const scope = scopeOf<Rows>(this.clauses.inputs);
    const grouping = keys(...scope);
    const list = Object.values(grouping).map(({ sql }) => sql);
    const text = selectText(this.clauses, { ...grouping, ...aggregates?.(...scope) });
    return new Selection(list.length > 0 ? `${text} GROUP BY ${list.join(', ')}` : text);
  }

  private joined<All extends readonly unknown[], Result extends readonly unknown[]>(
    words: string,
    { reference }: Pick<Input<unknown>, 'reference'>,
    on: Condition<All>,
  ): Joined<Result> {
    const { from, inputs, conditions } = this.clauses;
    const condition = on(...scopeOf<All>(inputs + 1)).sql;
    return new Joined({
      from: `${from} ${words} ${reference} t${inputs} ON ${condition}`,
      inputs: inputs + 1,
      conditions,
    });
  }
}

/** One stream, table or subquery. */
export class Input<Row> extends Joined<[Row]> {
  constructor(readonly reference: string) {
    super({ from: `${reference} t0`, inputs: 1, conditions: [] });
  }

  window(window: Window<Row>): Input<Row> {
    return new Input(`${this.reference} WINDOW(${windowText(window as Window<AnyRow>)})`);
  }

  /** Makes each row an event at the end of its window. Group by `window_start` or `window_end`. */
  tumble(time: keyof Row & string, size: Duration): Input<Row & { window_start: string; window_end: string }> {
    return new Input(`TUMBLE(${this.reference}, ${quotedName(time)}, ${millisOf(size)})`);
  }
}

/** A whole query. */
export class Selection<Row> {
  /** Only for the type checker. */
  declare readonly rowType?: Row;

  constructor(
    private readonly body: string,
    private readonly keys: readonly string[] = [],
    private readonly most?: number,
  ) {}

  get sql(): string {
    const { body, keys, most } = this;
    return `${body}${keys.length > 0 ? ` ORDER BY ${keys.join(', ')}` : ''}${most === undefined ? '' : ` LIMIT ${Number(most)}`}`;
  }

  having(condition: Condition<[Row]>): Selection<Row> {
    const { sql } = (this.most === undefined ? new Input<Row>(`(${this.body})`) : this.asInput()).where(condition);
    return new Selection(sql, this.keys);
  }

  /** Call it again for each further key. */
  orderBy(column: keyof Row & string, direction: 'asc' | 'desc' = 'asc'): Selection<Row> {
    const key = `${quotedName(column)}${direction === 'desc' ? ' DESC' : ''}`;
    return this.most === undefined
      ? new Selection(this.body, [...this.keys, key])
      : new Selection(this.asInput().sql, [key]);
  }

  limit(rows: number): Selection<Row> {
    return new Selection(this.body, this.keys, Math.min(rows, this.most ?? rows));
  }

  /** ISTREAM: an event for each row that comes. */
  inserts(): Selection<Row> {
    return new Selection(`SELECT * FROM ISTREAM(${this.sql}) t0`);
  }

  /** For joining, windowing or grouping it further. */
  asInput(): Input<Row> {
    return new Input(`(${this.sql})`);
  }
}

/** Names are spelled as they were declared. */
export function stream<Row = AnyRow>(name: string): Input<Row> {
  return new Input(quotedName(name));
}

export const table: typeof stream = stream;
