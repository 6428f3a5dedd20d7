/** One SELECT, up to HAVING: lifts its parts out into a skeleton, and puts the parsed skeleton together again. */
import type { Cursor } from './cursor.js';
import { parseDuration } from './durations.js';
import { parseExpression } from './operators.js';
import { type Clauses, Skeleton } from './skeleton.js';
import { SqlError } from './sql-error.js';
import type { Expression, From, Join, Name, Select, SelectItem } from './syntax.js';
import { parseNames, parseTableReference } from './table-references.js';

const MAX_JOINED = 64;
const MAX_ITEMS = 1600;
const DEFAULT_KEEP = 86_400_000;
const AFTER_SELECT = ['ORDER', 'LIMIT', 'OFFSET', 'FETCH', 'UNION', 'INTERSECT', 'EXCEPT'];

/** A FROM item, with the ways of joining it that the library misreads. */
interface LiftedTable {
  readonly from: From;
  readonly at: number;
  readonly link?: ',' | 'CROSS' | 'NATURAL';
  readonly using?: readonly Name[];
}

export function parseSelect(cursor: Cursor): Select {
  const { at } = cursor.peek();
  const { hint } = cursor.peek(1);
  const lifter = new Lifter(cursor);
  lifter.liftSelectList();
  lifter.liftClauses();
  const clauses = lifter.skeleton.parse(cursor.peek());
  const expression = (index?: number): Expression | undefined =>
    index === undefined ? undefined : lifter.expressions[index];
  const items = clauses.items.flatMap(({ value, alias }): SelectItem[] => {
    const item = lifter.items[value];
    if (item.kind === 'star') return [item];
    // The thesis writes SELECT DISTINCT(a, b).
    if (item.expression.kind === 'row' && clauses.distinct)
      return item.expression.items.map((each) => ({ ...item, expression: each }));
    return [{ ...item, alias: alias === undefined ? undefined : lifter.aliases[alias] }];
  });
  return {
    kind: 'select',
    at,
    hint,
    online: lifter.isOnline || undefined,
    distinct: clauses.distinct && lifter.distinctOn.length === 0,
    distinctOn: lifter.distinctOn,
    items,
    from: clauses.from.length > 0 ? lifter.assembleFrom(clauses) : undefined,
    where: expression(clauses.where),
    groupBy: clauses.groupBy
      .map((index) => lifter.expressions[index])
      .flatMap((key) => (key.kind === 'row' ? key.items : [key])),
    having: expression(clauses.having),
    updates: parseUpdates(cursor),
  };
}

export function parseUpdates(cursor: Cursor): Select['updates'] {
  const { at } = cursor.peek();
  if (!cursor.accept('EMIT', 'UPDATES')) return undefined;
  return { keep: cursor.accept('KEEP') ? parseDuration(cursor, AFTER_SELECT, 0) : DEFAULT_KEEP, at };
}

/** The inside of a parenthesised join. */
export function parseJoinChain(cursor: Cursor): From {
  const lifter = new Lifter(cursor);
  lifter.skeleton.keyword('SELECT p0 FROM', cursor.peek());
  lifter.liftJoins();
  return lifter.assembleFrom(lifter.skeleton.parse(cursor.peek()));
}

class Lifter {
  readonly skeleton = new Skeleton();
  isOnline = false;
  distinctOn: Expression[] = [];
  readonly items: SelectItem[] = [];
  readonly aliases: Name[] = [];
  readonly expressions: Expression[] = [];
  private readonly tables: LiftedTable[] = [];

  constructor(private readonly cursor: Cursor) {}

  liftSelectList(): void {
    const { cursor } = this;
    this.pass('SELECT');
    // The word is not reserved, so what follows must be something that could not follow a column's name.
    const startsList =
      cursor.seesName(1) || cursor.seesAny(['CASE', 'CAST', 'DISTINCT'], 1) || cursor.peek(1).kind === 'number';
    this.isOnline = startsList && cursor.accept('ONLINE');
    if (!this.pass('DISTINCT')) cursor.accept('ALL');
    if (cursor.peek(-1).key === 'DISTINCT' && cursor.accept('ON')) {
      this.distinctOn = cursor.parenthesized(() => cursor.list(() => parseExpression(cursor)));
    }
    do {
      const item = this.lift(this.items, MAX_ITEMS, () => parseItem(cursor));
      if (item.kind === 'star') continue;
      if (this.pass('AS') || cursor.seesName()) this.lift(this.aliases, MAX_ITEMS, () => cursor.label());
    } while (this.pass(','));
  }

  liftClauses(): void {
    for (;;) {
      if (this.pass('FROM')) this.liftJoins();
      else if (this.pass('WHERE') || this.pass('HAVING')) this.liftExpression();
      else if (this.pass('GROUP')) {
        this.require('BY');
        do this.liftExpression();
        while (this.pass(','));
      } else return;
    }
  }

  liftJoins(): void {
    const { cursor } = this;
    let link: LiftedTable['link'];
    let { at } = cursor.peek();
    for (;;) {
      const index = this.tables.length;
      const table = this.lift(this.tables, MAX_JOINED, () => ({ from: parseTableReference(cursor), link, at }));
      if (index > 0 && link === undefined) {
        if (this.pass('ON')) this.liftExpression();
        else if (cursor.accept('USING')) this.tables[index] = { ...table, using: parseNames(cursor) };
        else throw cursor.unexpected('ON or USING', ['USING']);
      }
      const token = cursor.peek();
      at = token.at;
      link = cursor.acceptAny([',', 'CROSS', 'NATURAL']);
      if (link === ',') {
        this.skeleton.keyword('JOIN', token);
        continue;
      }
      const typed = link !== 'CROSS' && ['INNER', 'LEFT', 'RIGHT', 'FULL'].some((type) => this.pass(type));
      if (typed) this.pass('OUTER');
      if (!typed && !link && !cursor.sees('JOIN')) return;
      this.require('JOIN');
    }
  }

  /** A comma binds less tightly than JOIN. */
  assembleFrom(clauses: Clauses): From {
    const chains: { from: From; at: number }[] = [];
    for (const { table, join, on } of clauses.from) {
      const { from, link, using, at } = this.tables[table];
      if (join === undefined || link === ',') {
        chains.push({ from, at });
        continue;
      }
      const chain = chains[chains.length - 1];
      chain.from = {
        kind: 'join',
        at,
        type: join.split(' ')[0].toLowerCase() as Join['type'],
        left: chain.from,
        right: from,
        on: on === undefined ? undefined : this.expressions[on],
        using: link === 'NATURAL' ? 'natural' : using,
      };
    }
    return chains
      .slice(1)
      .reduce<From>((left, { from, at }) => ({ kind: 'join', type: 'inner', left, right: from, at }), chains[0].from);
  }

  private liftExpression(): void {
    this.lift(this.expressions, MAX_ITEMS, () => parseExpression(this.cursor));
  }

  private lift<Part>(parts: Part[], limit: number, parse: () => Part): Part {
    const token = this.cursor.peek();
    if (parts.length === limit) {
      throw new SqlError('limit_exceeded', `This list has more than ${limit} items.`, token.at, 'Split the query up.');
    }
    this.skeleton.placeholder(parts.length, token);
    const part = parse();
    parts.push(part);
    return part;
  }

  /** Hands the next token to the skeleton, if it is `key`. */
  private pass(key: string): boolean {
    if (!this.cursor.sees(key)) return false;
    this.skeleton.keyword(key, this.cursor.next());
    return true;
  }

  private require(key: string): void {
    if (!this.pass(key)) throw this.cursor.unexpected(key, [key]);
  }
}

function parseItem(cursor: Cursor): SelectItem {
  const { at } = cursor.peek();
  if (cursor.accept('*')) return { kind: 'star', at };
  if (cursor.peek(1).key !== '.' || cursor.peek(2).key !== '*')
    return { kind: 'expression', expression: parseExpression(cursor) };
  const table = cursor.name();
  cursor.expect('.', '*');
  return { kind: 'star', table, at };
}
