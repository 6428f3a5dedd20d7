/** SPLIT_PART of a stored value is a stretch of its bytes, and so needs no string and no copy. */
import type { Expr } from '../../planner/physical/plan.js';
import type { Column, TextColumn } from '../batch/column.js';

/** Gives the parts of some `rows`. */
export type Cutter = (columns: readonly Column[], rows: Int32Array, count: number) => TextColumn;

/** Gives nothing unless it is such a call, with a separator of one byte and a constant position from the start. */
export function cutterFor(expr: Expr): Cutter | undefined {
  if (expr.kind !== 'call' || expr.fn !== 'split_part') return undefined;
  const [text, separator, position] = expr.args;
  if (text.kind !== 'column' || separator.kind !== 'literal' || position.kind !== 'literal') return undefined;
  const [bytes, wanted] = [Buffer.from(String(separator.value ?? '')), Number(position.value)];
  if (bytes.length !== 1 || !(wanted > 0)) return undefined;
  return (columns, rows, count) => cut((columns[text.id] as TextColumn).gather(rows, count), bytes[0], wanted);
}

function cut(column: TextColumn, separator: number, position: number): TextColumn {
  const { bytes, starts, lengths } = column;
  for (let row = 0; row < lengths.length; row++) {
    if (lengths[row] <= 0) continue;
    let from = starts[row];
    const end = from + lengths[row];
    for (let skipped = 1; skipped < position && from < end; ) if (bytes[from++] === separator) skipped++;
    let to = from;
    while (to < end && bytes[to] !== separator) to++;
    starts[row] = from;
    lengths[row] = to - from;
  }
  return column;
}
