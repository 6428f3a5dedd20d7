/** Hashing, comparing and copying whole rows, compiled for each layout so that every call site sees one class. */
import type { Ordering } from '../../planner/physical/plan.js';
import { Program } from '../expr/program.js';
import type { Column, Layout } from './column.js';
import { mix } from './hash.js';

type Columns = readonly Column[];

export type Compare = (a: Columns, row: number, b: Columns, otherRow: number) => number;

export interface RowCode {
  readonly hash: (columns: Columns, row: number) => number;
  readonly equals: (a: Columns, row: number, b: Columns, otherRow: number) => boolean;
  readonly copy: (to: Columns, row: number, from: Columns, fromRow: number) => void;
  readonly clear: (columns: Columns, row: number) => void;
}

const MOST_CACHED = 2000;
const compiled = new Map<string, unknown>();

function cached<Code>(key: string, compile: () => Code): Code {
  if (compiled.size >= MOST_CACHED) compiled.clear();
  if (!compiled.has(key)) compiled.set(key, compile());
  return compiled.get(key) as Code;
}

export function rowCode(layout: Layout): RowCode {
  return cached(layout.join(), () => {
    const program = new Program();
    const scramble = program.constant(mix);
    const each = (line: (column: number) => string): string => layout.map((_, column) => line(column)).join('\n');
    return program.build<RowCode>(
      'rows',
      `return {
        hash(a, i) { let h = 0;\n${each((c) => `h = ${scramble}((h + a[${c}].hash(i) + 0x3c6ef372) | 0);`)}\nreturn h; },
        equals(a, i, b, j) {\n${each((c) => `if (!a[${c}].equals(i, b[${c}], j)) return false;`)}\nreturn true; },
        copy(a, i, b, j) {\n${each((c) => `a[${c}].copy(i, b[${c}], j);`)} },
        clear(a, i) {\n${each((c) => `a[${c}].clear(i);`)} },
      };`,
    );
  });
}

export function comparator(layout: Layout, orderBy: readonly Ordering[]): Compare {
  return cached(JSON.stringify([layout, orderBy]), () => {
    const steps = orderBy.map(({ column, descending, nullsFirst }) => {
      const nulls = nullsFirst ? -1 : 1;
      return `x = a[${column}]; y = b[${column}];
        if (x.isNull(i)) { if (!y.isNull(j)) return ${nulls}; }
        else if (y.isNull(j)) return ${-nulls};
        else if ((order = x.compare(i, y, j)) !== 0) return ${descending ? '-' : ''}order;`;
    });
    return new Program().build<Compare>(
      'compare',
      `return (a, i, b, j) => { let x, y, order;\n${steps.join('\n')}\nreturn 0; };`,
    );
  });
}

export function ascending(columns: readonly number[]): Ordering[] {
  return columns.map((column) => ({ column, descending: false, nullsFirst: false }));
}

/** `orderBy`, then every other column, so that only equal rows tie. */
export function totalOrder(layout: Layout, orderBy: readonly Ordering[]): Compare {
  const others = [...layout.keys()].filter((column) => !orderBy.some((key) => key.column === column));
  return comparator(layout, [...orderBy, ...ascending(others)]);
}
