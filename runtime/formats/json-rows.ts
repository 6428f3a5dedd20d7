/** Rows as JSON objects, written from their columns into one reused buffer, with no string or object for a row. */
import type { ResultColumn, SqlType } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import { grownView, moveText, viewOf } from '../batch/bytes.js';
import { storageOf } from '../batch/column.js';
import { Program } from '../batch/program.js';
import { jsonWriterFor, scaleOf } from '../values/conversions.js';
import {
  LARGEST_PLAIN_SCALE,
  MOST_BYTES_PER_BYTE,
  TimestampWriter,
  writeAscii,
  writeDecimal,
  writeInteger,
  writeText,
} from './json-writing.js';

const MOST_ROWS = 2048;
/** More than any value takes that is written without a string, and than a word may overrun by. */
const ROOM_PER_VALUE = 48;

type Encode = (batch: Batch, from: number, to: number, mostBytes: number, out: JsonRows) => number;

export class JsonRows {
  /** The n-th row of the last call lies in `view`, from `bounds[n]` to `bounds[n + 1]`. */
  readonly bounds = new Int32Array(MOST_ROWS + 1);
  view = viewOf(Buffer.alloc(0));
  private readonly compiled: Encode;

  /** `asChanges` puts each row inside `{"time", "diff", "row"}`. A `separator` follows each. */
  constructor(columns: readonly ResultColumn[], asChanges = false, separator: '' | ',' = '') {
    this.compiled = compile(columns, asChanges, separator);
  }

  /** Encodes rows from `from` on, until it has about `mostBytes`. Gives the row that it has reached, at most `to`. */
  encode(batch: Batch, from: number, to: number, mostBytes = Infinity): number {
    return this.compiled(batch, from, Math.min(to, from + MOST_ROWS), mostBytes, this);
  }
}

function compile(columns: readonly ResultColumn[], asChanges: boolean, separator: string): Encode {
  const program = new Program();
  const call = (helper: unknown): string => program.constant(helper);
  const members = columns.map(({ name }, index) => `${index === 0 ? '{' : ','}${JSON.stringify(name)}:`);
  const texts = columns.flatMap(({ type }, index) => (storageOf(type) === 'text' ? [`lengths${index}[row]`] : []));
  const fixed = Buffer.byteLength(members.join('')) + ROOM_PER_VALUE * (columns.length + 3);
  const arrays = columns.map(({ type }, index) =>
    storageOf(type) === 'text'
      ? `const { starts: starts${index}, lengths: lengths${index} } = columns[${index}], text${index} = ${call(viewOf)}(columns[${index}].bytes);`
      : `const values${index} = columns[${index}].values;`,
  );
  const integer = (value: string): string => `at = ${call(writeInteger)}(view, at, ${value});`;
  const opening = `${literal('{"time":')} ${integer('start[row]')} ${literal(',"diff":')} ${integer('weight[row]')} ${literal(',"row":')}`;
  return program.build(
    'json-rows',
    `return ({ start, weight, columns }, from, to, mostBytes, out) => {
      ${arrays.join('\n')}
      const { bounds } = out;
      let { view } = out, capacity = view.byteLength, at = 0, row = from;
      for (; row < to && at < mostBytes; row++) {
        const room = ${fixed} + ${MOST_BYTES_PER_BYTE} * (${texts.join(' + ') || 0});
        if (at + room > capacity) capacity = (view = ${call(grownView)}(view, at, at + room)).byteLength;
        ${asChanges ? opening : ''}
        ${columns.map(({ type }, index) => `${literal(members[index])}\n${valueCode(type, index, call)}`).join('\n')}
        ${literal((asChanges ? '}}' : '}') + separator)}
        bounds[row - from + 1] = at;
      }
      out.view = view;
      return row;
    };`,
  );
}

/** The code has the text only as numbers, eight bytes in each. UTF-8 never spells a NaN or an infinity. */
function literal(text: string): string {
  const length = Buffer.byteLength(text);
  const padded = Buffer.from(text + ' '.repeat(7));
  const stores: string[] = [];
  for (let at = 0; at < length; at += 8) stores.push(`view.setFloat64(at + ${at}, ${padded.readDoubleLE(at)}, true);`);
  return `${stores.join(' ')} at += ${length};`;
}

function valueCode(type: SqlType, index: number, call: (helper: unknown) => string): string {
  if (storageOf(type) === 'text') {
    const write = call(type.kind === 'json' ? moveText : writeText);
    return `if (lengths${index}[row] < 0) { ${literal('null')} }
      else at = ${write}(view, at, text${index}, starts${index}[row], lengths${index}[row]);`;
  }
  const quick = quickCode(type, call);
  return `{
    const value = values${index}[row];
    if (value !== value) { ${literal('null')} }
    ${quick ? `else if (Number.isSafeInteger(value)) { ${quick} }` : ''}
    else {
      const json = ${call(jsonWriterFor(type))}(columns[${index}].get(row));
      if (at + json.length + room > capacity) capacity = (view = ${call(grownView)}(view, at, at + json.length + room)).byteLength;
      at = ${call(writeAscii)}(view, at, json);
    }
  }`;
}

/** For a value that is a safe integer, where the type can be written without a string. */
function quickCode(type: SqlType, call: (helper: unknown) => string): string | undefined {
  const scale = scaleOf(type);
  if (type.kind === 'boolean') return `if (value) { ${literal('true')} } else { ${literal('false')} }`;
  if (type.kind === 'timestamp') return `at = ${call(new TimestampWriter())}.write(view, at, value);`;
  if (!['int', 'bigint', 'double', 'decimal'].includes(type.kind) || scale > LARGEST_PLAIN_SCALE) return undefined;
  if (scale === 0) return `at = ${call(writeInteger)}(view, at, value);`;
  return `at = ${call(writeDecimal)}(view, at, value, ${scale}, ${10 ** scale});`;
}
