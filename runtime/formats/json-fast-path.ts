/** Generates a reader for one schema that goes from JSON bytes straight to columns, making no objects or strings. */
import type { Source } from '../../planner/physical/plan.js';
import { type Column, storageOf } from '../batch/column.js';
import { Program } from '../expr/program.js';
import type { JsonKeys } from './json-keys.js';
import type { JsonScanner } from './json-scanner.js';
import { isTime } from './records.js';

/** Reads the object at `at` into `row`, and gives the position after it, or FAILED. Text stays in the input's bytes. */
export type FastPath = (at: number, columns: readonly Column[], row: number) => number;

export function compileFastPath(
  source: Source,
  decoded: readonly number[],
  scanner: JsonScanner,
  keys: JsonKeys,
): FastPath {
  const program = new Program();
  const isText = (column: number): boolean => storageOf(source.columns[column].type) === 'text';
  const each = (line: (column: number) => string): string => source.columns.map((_, column) => line(column)).join('\n');
  const stores = decoded.map((column, index) =>
    isText(column)
      ? `columns[${index}].starts[row] = s${column}; columns[${index}].lengths[row] = v${column};`
      : `columns[${index}].values[row] = v${column};`,
  );
  return program.build<FastPath>(
    'decode',
    `const scanner = ${program.constant(scanner)}, keys = ${program.constant(keys)}, value = scanner.value;
    return (at, columns, row) => {
      const { bytes } = scanner;
      if (bytes[at] !== 123) return -1;
      ${each((column) => (isText(column) ? `let s${column} = 0, v${column} = -1;` : `let v${column} = NaN;`))}
      let key = keys.opening, end = 0;
      do {
        do at++; while (bytes[at] === 32);
        key = keys.after(key, at);
        if (key === undefined) return -1;
        for (at += key.length; bytes[at] === 32; ) at++;
        const isNull = bytes[at] === 110;
        if (isNull && !scanner.isNull(at)) return -1;
        switch (key.column) {
          ${each((column) => `case ${column}: if (isNull) { end = at + 4; v${column} = ${isText(column) ? -1 : 'NaN'}; } else { ${readValue(source, column)} } break;`)}
          default: end = scanner.skip(at, false);
        }
        if (end < 0) return -1;
        for (at = end; bytes[at] === 32; ) at++;
      } while (bytes[at] === 44);
      if (bytes[at] !== 125) return -1;
      ${each((column) => (source.columns[column].notNull ? `if (${isText(column) ? `v${column} < 0` : `v${column} !== v${column}`}) return -1;` : ''))}
      ${stores.join('\n')}
      return at + 1;
    };`,
  );
}

function readValue(source: Source, column: number): string {
  const { type } = source.columns[column];
  const number = (call: string): string => `end = scanner.${call}; v${column} = value[0];`;
  if (isTime(source.columns[column]) && source.format.timestampFormat !== undefined) return 'return -1;';
  switch (type.kind) {
    case 'text':
      return `end = scanner.string(at); s${column} = at + 1; v${column} = end - at - 2;`;
    case 'json':
      return `end = scanner.skip(at, true); s${column} = at; v${column} = end - at;`;
    case 'int':
      return `${number('integer(at)')} if ((v${column} | 0) !== v${column}) return -1;`;
    case 'bigint':
      return number('integer(at)');
    case 'decimal':
      return number(`decimal(at, ${type.scale}, 1e${Math.min(type.precision ?? 15, 15)})`);
    case 'double':
    case 'boolean':
    case 'timestamp':
    case 'date':
      return number(`${type.kind}(at)`);
    default:
      return 'return -1;';
  }
}
