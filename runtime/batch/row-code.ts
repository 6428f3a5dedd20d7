/** Hashing, comparing and copying whole rows, compiled for each layout so that every call site sees one class. */
import type { Ordering } from '../../planner/physical/plan.js';
import type { Column, Layout, Storage } from './column.js';
import { hashNumber, mix } from './hash.js';
import { Program } from './program.js';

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

export function cached<Code>(key: string, compile: () => Code): Code {
  if (compiled.size >= MOST_CACHED) compiled.clear();
  if (!compiled.has(key)) compiled.set(key, compile());
  return compiled.get(key) as Code;
}

export function rowCode(layout: Layout): RowCode {
  return cached(layout.join(), () => {
    const program = new Program();
    const [scramble, hashOf] = [program.constant(mix), program.constant(hashNumber)];
    const each = (number: (column: number) => string, text: (column: number) => string): string =>
      layout.map((storage, column) => (storage === 'text' ? text : number)(column)).join('\n');
    const mixIn = (code: string): string => `h = Math.imul(((h << 13) | (h >>> 19)) ^ (${code}), 0x9e3779b1);`;
    const clear = (c: number): string => `a[${c}].clear(i);`;
    // Numbers are handled in place, except the rare ones that are too large for a double.
    return program.build<RowCode>(
      'rows',
      `return {
        hash(a, i) { let h = 0x3c6ef372, x;
          ${each(
            (c) => `x = a[${c}].values[i]; ${mixIn(`x === Infinity ? a[${c}].hash(i) : ${hashOf}(x)`)}`,
            (c) => mixIn(`a[${c}].hash(i)`),
          )}
          return ${scramble}(h); },
        equals(a, i, b, j) {
          ${each(
            (c) => `if (a[${c}].values[i] - b[${c}].values[j] !== 0 && !a[${c}].equals(i, b[${c}], j)) return false;`,
            (c) => `if (!a[${c}].equals(i, b[${c}], j)) return false;`,
          )}
          return true; },
        copy(a, i, b, j) {
          ${layout.map((storage, c) => copyCode(storage, `a[${c}]`, 'i', `b[${c}]`, 'j')).join('\n')} },
        clear(a, i) {\n${each(clear, clear)} },
      };`,
    );
  });
}

export function copyCode(storage: Storage, to: string, row: string, from: string, fromRow: string): string {
  const general = `${to}.copy(${row}, ${from}, ${fromRow});`;
  return storage === 'text'
    ? general
    : `if ((${to}.values[${row}] = ${from}.values[${fromRow}]) === Infinity) ${general}`;
}

/** The body of a `Compare` whose parameters are `a, i, b, j`. */
export function comparisonCode(layout: Layout, orderBy: readonly Ordering[]): string {
  const steps = orderBy.map(({ column, descending, nullsFirst }) => {
    const [nulls, sign] = [nullsFirst ? -1 : 1, descending ? '-' : ''];
    const general = `if (x.isNull(i)) { if (!y.isNull(j)) return ${nulls}; }
      else if (y.isNull(j)) return ${-nulls};
      else if ((order = x.compare(i, y, j)) !== 0) return ${sign}order;`;
    const finite = `const difference = x.values[i] - y.values[j];
      if (difference !== 0) { if (Math.abs(difference) < Infinity) return ${sign}(difference < 0 ? -1 : 1); ${general} }`;
    return `{ const x = a[${column}], y = b[${column}]; ${layout[column] === 'text' ? general : finite} }`;
  });
  return `let order;\n${steps.join('\n')}\nreturn 0;`;
}

export function comparator(layout: Layout, orderBy: readonly Ordering[]): Compare {
  return cached(JSON.stringify([layout, orderBy]), () =>
    new Program().build<Compare>('compare', `return (a, i, b, j) => { ${comparisonCode(layout, orderBy)} };`),
  );
}

export function ascending(columns: readonly number[]): Ordering[] {
  return columns.map((column) => ({ column, descending: false, nullsFirst: false }));
}

/** `orderBy`, then every other column, so that only equal rows tie. */
export function withoutTies(layout: Layout, orderBy: readonly Ordering[]): Ordering[] {
  const others = [...layout.keys()].filter((column) => !orderBy.some((key) => key.column === column));
  return [...orderBy, ...ascending(others)];
}

export function totalOrder(layout: Layout, orderBy: readonly Ordering[]): Compare {
  return comparator(layout, withoutTies(layout, orderBy));
}
