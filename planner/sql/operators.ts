/** Operators and their precedence, which is PostgreSQL's. */
import type { Cursor } from './cursor.js';
import { parsePrimary, parseTypeName, refuseForeignSyntax } from './primaries.js';
import { parseQuery, seesQuery } from './queries.js';
import { bySpelling } from './spellings.js';
import type { Expression } from './syntax.js';

const Level = {
  or: 1,
  and: 2,
  not: 3,
  is: 4,
  compare: 5,
  pattern: 6,
  other: 7,
  add: 8,
  multiply: 9,
  power: 10,
  zone: 11,
  sign: 12,
  postfix: 13,
} as const;

const LEVELS = bySpelling<number>([
  ['OR', Level.or],
  ['AND', Level.and],
  ['IS', Level.is],
  ['= <> < <= > >=', Level.compare],
  ['BETWEEN IN LIKE ILIKE', Level.pattern],
  ['|| -> ->> ~ ~* !~ !~*', Level.other],
  ['+ -', Level.add],
  ['* / %', Level.multiply],
  ['^', Level.power],
  [':: [', Level.postfix],
]);

const OPPOSITES: Readonly<Record<string, string>> = {
  '=': '<>',
  '<>': '=',
  '<': '>=',
  '<=': '>',
  '>': '<=',
  '>=': '<',
};

export function operation(operator: string, at: number, ...operands: Expression[]): Expression {
  return { kind: 'operator', operator, operands, at };
}

/** Parses an expression whose operators all bind more tightly than `above`. */
export function parseExpression(cursor: Cursor, above = 0): Expression {
  return cursor.nested(() => {
    let left = parsePrefixed(cursor);
    for (let level = nextLevel(cursor); level > above; level = nextLevel(cursor)) {
      cursor.deepen();
      left = parseInfix(cursor, left, level);
    }
    return left;
  });
}

/** An operand in a place where a following IN belongs to the surrounding syntax. */
export function parseOperand(cursor: Cursor): Expression {
  return parseExpression(cursor, Level.pattern);
}

function nextLevel(cursor: Cursor): number {
  if (cursor.sees('AT', 'TIME', 'ZONE')) return Level.zone;
  if (cursor.sees('NOT')) return LEVELS.get(cursor.peek(1).key) === Level.pattern ? Level.pattern : 0;
  return LEVELS.get(cursor.peek().key) ?? 0;
}

function parsePrefixed(cursor: Cursor): Expression {
  const { at } = cursor.peek();
  if (cursor.accept('NOT')) return operation('NOT', at, parseExpression(cursor, Level.not));
  const sign = cursor.acceptAny(['-', '+']);
  if (!sign) return parsePrimary(cursor);
  const operand = parseExpression(cursor, Level.sign);
  // The sign belongs to the literal, or the least BIGINT could not be written.
  if (sign === '-' && operand.kind === 'number' && !operand.text.startsWith('-')) {
    return { kind: 'number', text: `-${operand.text}`, at };
  }
  return operation(sign, at, operand);
}

function parseInfix(cursor: Cursor, left: Expression, level: number): Expression {
  if (level === Level.pattern) return parsePattern(cursor, left);
  const { key, at } = cursor.next();
  switch (key) {
    case 'OR':
    case 'AND': {
      const operands = [left];
      do operands.push(parseExpression(cursor, level));
      while (cursor.accept(key));
      return { kind: 'operator', operator: key, operands, at };
    }
    case 'IS':
      return parseIs(cursor, left, at);
    case '::':
      return { kind: 'cast', operand: left, type: parseTypeName(cursor), at };
    case '[': {
      const subscript = parseExpression(cursor);
      cursor.expect(']');
      return operation('->', at, left, subscript);
    }
    case 'AT':
      cursor.expect('TIME', 'ZONE');
      return { kind: 'call', name: 'timezone', args: [parseExpression(cursor, level), left], at };
  }
  const quantifier = level === Level.compare ? cursor.acceptAny(['ANY', 'SOME', 'ALL']) : undefined;
  if (!quantifier) return operation(key, at, left, parseExpression(cursor, level));
  const query = cursor.parenthesized(() => {
    refuseForeignSyntax(cursor);
    return parseQuery(cursor);
  });
  if (quantifier !== 'ALL') return { kind: 'any', operator: key, operand: left, query, at };
  return operation('NOT', at, { kind: 'any', operator: OPPOSITES[key], operand: left, query, at });
}

function parseIs(cursor: Cursor, left: Expression, at: number): Expression {
  const negated = cursor.accept('NOT');
  const test = cursor.expectAny(['NULL', 'TRUE', 'FALSE', 'UNKNOWN', 'DISTINCT']);
  if (test === 'DISTINCT') {
    cursor.expect('FROM');
    return negatedIf(!negated, operation('IS NOT DISTINCT FROM', at, left, parseExpression(cursor, Level.is)));
  }
  if (test === 'NULL' || test === 'UNKNOWN') return negatedIf(negated, operation('IS NULL', at, left));
  return negatedIf(
    negated,
    operation('IS NOT DISTINCT FROM', at, left, { kind: 'boolean', value: test === 'TRUE', at }),
  );
}

function parsePattern(cursor: Cursor, left: Expression): Expression {
  const negated = cursor.accept('NOT');
  const { key, at } = cursor.next();
  if (key === 'BETWEEN') return negatedIf(negated, parseBetween(cursor, left, at));
  if (key === 'IN') return negatedIf(negated, parseIn(cursor, left, at));
  const pattern = parseOperand(cursor);
  const escapeCharacter: Expression = cursor.accept('ESCAPE')
    ? parseOperand(cursor)
    : { kind: 'string', value: '\\', at };
  return negatedIf(negated, operation(key, at, left, pattern, escapeCharacter));
}

function parseBetween(cursor: Cursor, value: Expression, at: number): Expression {
  const symmetric = cursor.accept('SYMMETRIC');
  const low = parseOperand(cursor);
  cursor.expect('AND');
  const high = parseOperand(cursor);
  const within = (from: Expression, to: Expression): Expression =>
    operation('AND', at, operation('>=', at, value, from), operation('<=', at, value, to));
  return symmetric ? operation('OR', at, within(low, high), within(high, low)) : within(low, high);
}

function parseIn(cursor: Cursor, operand: Expression, at: number): Expression {
  return cursor.parenthesized((): Expression => {
    if (seesQuery(cursor)) return { kind: 'any', operator: '=', operand, query: parseQuery(cursor), at };
    const items = cursor.list(() => parseExpression(cursor));
    if (operand.kind !== 'row') return { kind: 'operator', operator: 'IN', operands: [operand, ...items], at };
    return { kind: 'operator', operator: 'OR', operands: items.map((item) => operation('=', at, operand, item)), at };
  });
}

function negatedIf(negated: boolean, expression: Expression): Expression {
  return negated ? operation('NOT', expression.at, expression) : expression;
}
