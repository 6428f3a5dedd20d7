/**
 * The one place that uses node-sql-parser.
 *
 * The library knows nothing of windows, gives few positions, and builds wrong trees for ordinary expressions
 * (`a OR b AND c`). So it never sees them. Expressions and FROM items are lifted out first, and it parses the
 * skeleton that remains, deciding what is a clause, an alias or a join:
 *
 *     SELECT origin, COUNT(*) n FROM flights f WINDOW(RANGE 1 HOUR) LEFT JOIN airports ON origin = iata
 *     SELECT p0    , p1      p2 FROM p3                             LEFT JOIN p4       ON p5
 */
import postgresql from 'node-sql-parser/build/postgresql.js';
import { unexpectedToken } from './cursor.js';
import type { Token } from './tokens.js';

/** A clause's parts, each given as the number of its placeholder. */
export interface Clauses {
  readonly distinct: boolean;
  readonly items: readonly { readonly value: number; readonly alias?: number }[];
  readonly from: readonly { readonly table: number; readonly join?: string; readonly on?: number }[];
  readonly where?: number;
  readonly groupBy: readonly number[];
  readonly having?: number;
}

interface LibraryReference {
  readonly column: { readonly expr: { readonly value: string } };
}

interface LibrarySelect {
  readonly distinct: { readonly type: string | null } | null;
  readonly columns: readonly { readonly expr: LibraryReference; readonly as: string | null }[];
  readonly from: readonly { readonly table: string; readonly join?: string; readonly on?: LibraryReference }[] | null;
  readonly where: LibraryReference | null;
  readonly groupby: { readonly columns: readonly LibraryReference[] } | null;
  readonly having: LibraryReference | null;
}

export const CLAUSE_KEYWORDS = ['FROM', 'WHERE', 'GROUP', 'HAVING', 'ORDER', 'LIMIT', 'JOIN', 'WINDOW', 'UNION'];

const parser = new postgresql.Parser();

/** Queries that differ only in their expressions have one skeleton, and parsing it is most of the cost of parsing them. */
const known = new Map<string, Clauses>();
const [MOST_KNOWN, LONGEST_KNOWN] = [500, 2000];

export class Skeleton {
  private text = '';
  private readonly pieces: { readonly offset: number; readonly token: Token }[] = [];

  /** Adds a keyword or symbol. `token` is where an error at it is reported. */
  keyword(text: string, token: Token): void {
    this.pieces.push({ offset: this.text.length, token });
    this.text += `${text} `;
  }

  placeholder(index: number, token: Token): void {
    this.keyword(`p${index}`, token);
  }

  /** `following` is the first token after the skeleton. */
  parse(following: Token): Clauses {
    const clauses = known.get(this.text) ?? this.parseAnew(following);
    if (known.size >= MOST_KNOWN) known.clear();
    if (this.text.length <= LONGEST_KNOWN) known.set(this.text, clauses);
    return clauses;
  }

  private parseAnew(following: Token): Clauses {
    let select: LibrarySelect;
    try {
      select = parser.astify(this.text, { database: 'postgresql' }) as unknown as LibrarySelect;
    } catch (error) {
      const offset = (error as { location?: { start: { offset: number } } }).location?.start.offset;
      if (offset === undefined) throw error;
      const tokens = [...this.pieces.map((piece) => piece.token), following];
      const index =
        offset < this.text.length ? this.pieces.findLastIndex((piece) => piece.offset <= offset) : this.pieces.length;
      const expected = 'the clauses in the order SELECT, FROM, JOIN … ON, WHERE, GROUP BY, HAVING';
      throw unexpectedToken(tokens[index], tokens[Math.max(0, index - 1)], expected, CLAUSE_KEYWORDS);
    }
    const numberOf = (placeholder: string): number => Number(placeholder.slice(1));
    const referenced = (reference: LibraryReference): number => numberOf(reference.column.expr.value);
    return {
      distinct: select.distinct?.type === 'DISTINCT',
      items: select.columns.map(({ expr, as }) => ({ value: referenced(expr), alias: as ? numberOf(as) : undefined })),
      from: (select.from ?? []).map(({ table, join, on }) => ({
        table: numberOf(table),
        join,
        on: on ? referenced(on) : undefined,
      })),
      where: select.where ? referenced(select.where) : undefined,
      groupBy: select.groupby?.columns.map(referenced) ?? [],
      having: select.having ? referenced(select.having) : undefined,
    };
  }
}
