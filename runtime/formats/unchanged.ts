/**
 * Values that an update did not repeat.
 *
 * PostgreSQL keeps a large value outside its row (TOAST), and leaves it out of an update that does not change it.
 * Debezium writes a placeholder instead. That becomes a *mark* in a text column, which the operator that keeps the
 * table's rows replaces with the key's earlier value. A mark starts with a byte that UTF-8 never has, so no data
 * can be taken for one. It then says how sure it is, and names its column.
 */
import { TextColumn } from '../batch/column.js';
import { compactJson } from '../values/json.js';
import { DAY, formatDate } from '../values/timestamps.js';

const PLACEHOLDER = '__debezium_unavailable_value';
const BYTES = Buffer.from(PLACEHOLDER);
const LONGEST_SPELLING = 500;
const MARK = 0xff;

/** As text, bytea, hstore, and arrays of text, integers, dates and UUIDs. */
const SPELLINGS = new Set(
  [
    PLACEHOLDER,
    BYTES.toString('base64'),
    BYTES.toString('hex'),
    { [PLACEHOLDER]: PLACEHOLDER },
    JSON.stringify({ [PLACEHOLDER]: PLACEHOLDER }),
    [PLACEHOLDER],
    [BYTES.toString('base64')],
    [...BYTES],
    [...BYTES].map((days) => formatDate(days * DAY)),
    ['b68a35a7-17ad-35b3-af2a-ae46edb4545a'],
  ].map((value) => JSON.stringify(value)),
);

export const REPEAT_VALUES = 'set REPLICA IDENTITY FULL on the table in PostgreSQL';

export interface Unchanged {
  readonly column: number;
  /** Some arrays have no placeholder, and come as NULL whether they were left out or set to NULL. */
  readonly mayBeNull: boolean;
}

export function isPlaceholder(json: string): boolean {
  return (
    json.length <= LONGEST_SPELLING && SPELLINGS.has(json[0] === '[' || json[0] === '{' ? compactJson(json) : json)
  );
}

/** `marks` has each row to mark, and whether its value may be NULL. */
export function withMarks(
  { bytes, starts, lengths }: TextColumn,
  name: string,
  marks: readonly (readonly [row: number, mayBeNull: boolean])[],
): TextColumn {
  const [sure, unsure] = [0, 1].map((doubt) => Buffer.from([MARK, doubt, ...Buffer.from(name)]));
  const marked = new TextColumn(Buffer.concat([bytes, sure, unsure]), starts.slice(), lengths.slice());
  for (const [row, mayBeNull] of marks) {
    marked.starts[row] = bytes.length + (mayBeNull ? sure.length : 0);
    marked.lengths[row] = sure.length;
  }
  return marked;
}

export function isMarked({ bytes, starts, lengths }: TextColumn, row: number): boolean {
  return lengths[row] > 0 && bytes[starts[row]] === MARK;
}

export function markMayBeNull({ bytes, starts }: TextColumn, row: number): boolean {
  return bytes[starts[row] + 1] === 1;
}

export function markedName({ bytes, starts, lengths }: TextColumn, row: number): string {
  return bytes.toString('utf8', starts[row] + 2, starts[row] + lengths[row]);
}
