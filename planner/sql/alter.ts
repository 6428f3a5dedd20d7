/** `ALTER STREAM name [ALTER COLUMN name] SET STATISTICS (…)`, and RESET STATISTICS. */
import type { Cursor } from './cursor.js';
import { parseExpression } from './operators.js';
import type { Figure, StatementBody } from './syntax.js';

export function parseAlter(cursor: Cursor): StatementBody {
  cursor.expectAny(['STREAM', 'TABLE']);
  const name = cursor.name('a stream or table');
  const column = cursor.accept('ALTER', 'COLUMN') || cursor.accept('ALTER') ? cursor.name('a column') : undefined;
  const action = cursor.acceptAny(['SET', 'RESET']);
  if (!action) throw cursor.unexpected('SET STATISTICS or RESET STATISTICS, which is all that ALTER can do');
  cursor.expect('STATISTICS');
  const figures = action === 'SET' ? cursor.parenthesized(() => cursor.list(() => parseFigure(cursor))) : [];
  return { kind: 'setStatistics', name, column, figures };
}

function parseFigure(cursor: Cursor): Figure {
  const name = cursor.label();
  cursor.expect('=');
  if (!cursor.sees('(')) return { name, items: [{ value: parseExpression(cursor) }] };
  const item = (): Figure['items'][number] => ({
    value: parseExpression(cursor),
    share: cursor.seesAny([',', ')']) ? undefined : parseExpression(cursor),
  });
  return { name, items: cursor.parenthesized(() => cursor.list(item)) };
}
