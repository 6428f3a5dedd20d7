import type { Ordering } from '../../planner/physical/plan.js';
import { Program } from '../expr/program.js';
import type { Batch } from './batch.js';
import type { Column, Layout } from './column.js';
import { cached, comparisonCode } from './row-code.js';

export function rowNumbers(count: number): Int32Array {
  const rows = new Int32Array(count);
  for (let row = 0; row < count; row++) rows[row] = row;
  return rows;
}

/** Sorts the rows of one set of columns. */
export interface Sorter {
  /** Stable. It takes linear time on input that is nearly in order. */
  sort(rows: Int32Array, from: number, to: number): void;
  compare(row: number, otherRow: number): number;
}

export type Sorting = (columns: readonly Column[]) => Sorter;

/** A merge sort, compiled together with its comparison, which is most of its cost. */
export function sorting(layout: Layout, orderBy: readonly Ordering[]): Sorting {
  return cached(JSON.stringify(['sort', layout, orderBy]), () => {
    const leading = orderBy.slice(0, 3);
    const numbers = leading.slice(
      0,
      [...leading, undefined].findIndex((key) => !key || layout[key.column] === 'text'),
    );
    // NULLs and whole numbers too large for a double are left to the full comparison.
    const quickly = numbers.map(
      ({ column, descending }) => `difference = v${column}[i] - v${column}[j];
        if (difference !== 0) return Math.abs(difference) < Infinity ? difference ${descending ? '>' : '<'} 0 : compare(i, j) < 0;`,
    );
    const arrays = [...new Set(numbers.map(({ column }) => `const v${column} = a[${column}].values;`))];
    return new Program().build<Sorting>(
      'sort',
      `let spare = new Int32Array(256);
      const order = (a, i, b, j) => { ${comparisonCode(layout, orderBy)} };
      return (a) => {
        ${arrays.join(' ')}
        const compare = (i, j) => order(a, i, a, j);
        const precedes = (i, j) => { let difference; ${quickly.join('\n')} return compare(i, j) < 0; };
        function sort(rows, from, to) {
          if (to - from <= 12) {
            for (let next = from + 1; next < to; next++) {
              const row = rows[next];
              let at = next;
              for (; at > from && precedes(row, rows[at - 1]); at--) rows[at] = rows[at - 1];
              rows[at] = row;
            }
            return;
          }
          const middle = (from + to) >>> 1, size = middle - from;
          sort(rows, from, middle);
          sort(rows, middle, to);
          if (compare(rows[middle], rows[middle - 1]) >= 0) return;
          if (spare.length < size) spare = new Int32Array(size);
          const first = spare;
          for (let index = 0; index < size; index++) first[index] = rows[from + index];
          for (let low = 0, high = middle, at = from; low < size; at++)
            rows[at] = high < to && precedes(rows[high], first[low]) ? rows[high++] : first[low++];
        }
        return { sort, compare };
      };`,
    );
  });
}

export function sortedRows({ size, columns }: Batch, order: Sorting): Int32Array {
  const rows = rowNumbers(size);
  if (size > 1) order(columns).sort(rows, 0, size);
  return rows;
}

/** The rows of a batch in time order, with each instant's in the given order. */
export function orderWithinInstants(batch: Batch, order: Sorting): Int32Array {
  const rows = rowNumbers(batch.size);
  const sorter = order(batch.columns);
  for (let from = 0, to = 0; from < batch.size; from = to) {
    to = batch.endOfInstant(from);
    sorter.sort(rows, from, to);
  }
  return rows;
}

/** Stable, and quick for a few sorted runs laid end to end. Gives nothing if the rows are in order already. */
export function orderByStart(start: Float64Array, size: number): Int32Array | undefined {
  let bounds = [0];
  for (let row = 1; row < size; row++) if (start[row] < start[row - 1]) bounds.push(row);
  if (bounds.length === 1) return undefined;
  let rows = rowNumbers(size);
  let merged: Int32Array = new Int32Array(size);
  while (bounds.length > 1) {
    for (let run = 0; run < bounds.length; run += 2) {
      const middle = bounds[run + 1] ?? size;
      const to = bounds[run + 2] ?? size;
      for (let at = bounds[run], a = at, b = middle; at < to; at++) {
        merged[at] = a === middle || (b < to && start[rows[b]] < start[rows[a]]) ? rows[b++] : rows[a++];
      }
    }
    bounds = bounds.filter((_, run) => run % 2 === 0);
    [rows, merged] = [merged, rows];
  }
  return rows;
}
