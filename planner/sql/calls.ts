/** Function calls, with the keyword forms, FILTER, WITHIN GROUP and OVER. */
import type { Cursor } from './cursor.js';
import { parseDuration } from './durations.js';
import { parseExpression, parseOperand } from './operators.js';
import { SqlError } from './sql-error.js';
import type { Call, Expression, Frame, OrderItem, Over } from './syntax.js';

type Arguments = Pick<Call, 'args'> & Partial<Pick<Call, 'name' | 'star' | 'distinct' | 'orderBy'>>;

/** Functions whose arguments SQL separates with keywords. */
const KEYWORD_FORMS = new Map<string, (cursor: Cursor) => Arguments>([
  ['extract', parseExtract],
  ['position', parsePosition],
  ['substring', parseSubstring],
  ['trim', parseTrim],
]);

export function parseCall(cursor: Cursor): Call {
  const { text, at } = cursor.label();
  const name = text.toLowerCase();
  const parseInside = KEYWORD_FORMS.get(name) ?? parseArguments;
  let call: Call = { kind: 'call', name, at, ...cursor.parenthesized(() => parseInside(cursor)) };
  if (cursor.accept('WITHIN', 'GROUP')) call = { ...call, orderBy: cursor.parenthesized(() => parseOrderBy(cursor)) };
  if (cursor.accept('FILTER', '(')) {
    cursor.expect('WHERE');
    call = { ...call, filter: parseExpression(cursor) };
    cursor.expect(')');
  }
  if (cursor.sees('OVER') && cursor.seesName(1)) {
    throw new SqlError(
      'unsupported',
      'OVER cannot use a named window.',
      cursor.peek(1).at,
      'Write it out: OVER (PARTITION BY … ORDER BY …).',
    );
  }
  if (cursor.accept('OVER')) call = { ...call, over: cursor.parenthesized(() => parseOver(cursor)) };
  return call;
}

export function parseOrderBy(cursor: Cursor): OrderItem[] {
  if (!cursor.accept('ORDER')) return [];
  cursor.expect('BY');
  return cursor.list(() => {
    const expression = parseExpression(cursor);
    const descending = cursor.acceptAny(['ASC', 'DESC']) === 'DESC';
    const nullsFirst = cursor.accept('NULLS') ? cursor.expectAny(['FIRST', 'LAST']) === 'FIRST' : descending;
    return { expression, descending, nullsFirst };
  });
}

export function parsePartitionBy(cursor: Cursor): Expression[] {
  if (!cursor.accept('PARTITION')) return [];
  cursor.expect('BY');
  return cursor.list(() => parseExpression(cursor)).flatMap((key) => (key.kind === 'row' ? key.items : [key]));
}

function parseArguments(cursor: Cursor): Arguments {
  if (cursor.sees(')')) return { args: [] };
  if (cursor.accept('*')) return { args: [], star: true };
  const distinct = cursor.acceptAny(['DISTINCT', 'ALL']) === 'DISTINCT';
  return { distinct, args: cursor.list(() => parseExpression(cursor)), orderBy: parseOrderBy(cursor) };
}

function parseExtract(cursor: Cursor): Arguments {
  const { text, at } = cursor.peek().kind === 'string' ? cursor.next() : cursor.label();
  cursor.expect('FROM');
  return { name: 'date_part', args: [{ kind: 'string', value: text, at }, parseExpression(cursor)] };
}

function parsePosition(cursor: Cursor): Arguments {
  const needle = parseOperand(cursor);
  cursor.expect('IN');
  return { name: 'strpos', args: [parseExpression(cursor), needle] };
}

function parseSubstring(cursor: Cursor): Arguments {
  const args = cursor.list(() => parseExpression(cursor));
  if (cursor.accept('FROM')) args.push(parseExpression(cursor));
  if (cursor.accept('FOR')) {
    if (args.length === 1) args.push({ kind: 'number', text: '1', at: args[0].at });
    args.push(parseExpression(cursor));
  }
  return { args };
}

function parseTrim(cursor: Cursor): Arguments {
  const side = cursor.acceptAny(['LEADING', 'TRAILING', 'BOTH']) ?? 'BOTH';
  const name = { LEADING: 'ltrim', TRAILING: 'rtrim', BOTH: 'btrim' }[side];
  const args = cursor.sees('FROM') ? [] : cursor.list(() => parseExpression(cursor));
  if (cursor.accept('FROM')) args.unshift(parseExpression(cursor));
  return { name, args };
}

function parseOver(cursor: Cursor): Over {
  const partitionBy = parsePartitionBy(cursor);
  const orderBy = parseOrderBy(cursor);
  const unit = cursor.acceptAny(['ROWS', 'RANGE']);
  return { partitionBy, orderBy, frame: unit && parseFrame(cursor, unit === 'ROWS' ? 'rows' : 'range') };
}

function parseFrame(cursor: Cursor, unit: Frame['unit']): Frame {
  const { at } = cursor.peek();
  const between = cursor.accept('BETWEEN');
  const from = parseFrameEdge(cursor, unit, 'PRECEDING');
  if (between) cursor.expect('AND');
  const to = between ? parseFrameEdge(cursor, unit, 'FOLLOWING') : 0;
  if (from !== null && to !== null && from > to) {
    throw new SqlError('invalid_query', 'This frame ends before it starts.', at, 'Put the earlier edge first.');
  }
  return { unit, from, to };
}

function parseFrameEdge(cursor: Cursor, unit: Frame['unit'], unboundedSide: string): number | null {
  if (cursor.accept('CURRENT', 'ROW')) return 0;
  if (cursor.accept('UNBOUNDED')) {
    cursor.expect(unboundedSide);
    return null;
  }
  const sides = ['PRECEDING', 'FOLLOWING'];
  const isCount = unit === 'rows' || cursor.seesAny(sides, 1);
  const distance = isCount ? cursor.wholeNumber('a distance from the current row') : parseDuration(cursor, sides, 0);
  return cursor.expectAny(sides) === 'PRECEDING' ? 0 - distance : distance;
}
