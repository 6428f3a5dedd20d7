import { formatType } from '../../planner/logical/types.js';
import type { PhysicalPlan, ResultColumn } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import type { Column } from '../../runtime/batch/column.js';
import { Program } from '../../runtime/batch/program.js';
import { jsonWriterFor } from '../../runtime/values/conversions.js';
import type { Schema } from '../client/types.js';

const ROWS_PER_LIST = 1000;
const CHARACTERS_PER_LIST = 1024 * 1024;

export function describeColumns(columns: readonly ResultColumn[]): { name: string; type: string }[] {
  return columns.map(({ name, type }) => ({ name, type: type.kind === 'null' ? 'TEXT' : formatType(type) }));
}

/** Its `orderBy` stops at the first key that is not a column of the result. */
export function schemaOf({ kind, columns, orderBy }: Pick<PhysicalPlan, 'kind' | 'columns' | 'orderBy'>): Schema {
  const unshown = orderBy.findIndex(({ column }) => column >= columns.length);
  const keys = orderBy
    .slice(0, unshown < 0 ? undefined : unshown)
    .map((key) => ({ ...key, column: columns[key.column].name }));
  return { kind, columns: describeColumns(columns), orderBy: keys.length > 0 ? keys : undefined };
}

type WriteRow = (columns: readonly Column[], row: number) => string;

function compileWriter(columns: readonly ResultColumn[]): WriteRow {
  const program = new Program();
  const members = columns.map(({ name, type }, index) => {
    const key = program.constant(`${index === 0 ? '{' : ','}${JSON.stringify(name)}:`);
    return `json += ${key} + (columns[${index}].isNull(row) ? 'null' : ${program.constant(jsonWriterFor(type))}(columns[${index}].get(row)));`;
  });
  return program.build(
    'encode',
    `return (columns, row) => { let json = '';\n${members.join('\n')}\nreturn json + '}'; };`,
  );
}

/** Writes rows as JSON text directly, which keeps every digit of a BIGINT or DECIMAL. */
export class RowEncoder {
  /** Compiled at its first use, which for most of a crowd of queries is long in coming. */
  row: WriteRow = (columns, row) => {
    this.row = compileWriter(this.columns);
    return this.row(columns, row);
  };

  constructor(private readonly columns: readonly ResultColumn[]) {}

  changes({ size, start, weight, columns }: Batch): string[] {
    return Array.from(
      { length: size },
      (_, row) => `{"time":${start[row]},"diff":${weight[row]},"row":${this.row(columns, row)}}`,
    );
  }

  /** Each row as often as it occurs, in lists of a size fit to send. There is always a first list. */
  *rows({ size, weight, columns }: Batch): Generator<string[]> {
    let list: string[] = [];
    let length = 0;
    for (let row = 0; row < size; row++) {
      const json = this.row(columns, row);
      for (let copy = 0; copy < weight[row]; copy++) {
        if (list.length === ROWS_PER_LIST || length >= CHARACTERS_PER_LIST) {
          yield list;
          [list, length] = [[], 0];
        }
        list.push(json);
        length += json.length;
      }
    }
    yield list;
  }
}

/** The JSON of `fields` with `rows` added, in pieces. */
export function* withRows(fields: object, encoder: RowEncoder, batch: Batch): Generator<string> {
  let separator = `${JSON.stringify(fields).slice(0, -1)},"rows":[`;
  for (const rows of encoder.rows(batch)) {
    yield separator + rows.join(',');
    separator = ',';
  }
  yield ']}';
}
