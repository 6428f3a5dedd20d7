import type { Ordering } from '../../planner/physical/plan.js';
import type { Batch } from './batch.js';
import type { Column, Layout } from './column.js';
import { type SortRange, sortByPrefix } from './prefix-sort.js';
import { Program } from './program.js';
import { cached, comparisonCode } from './row-code.js';

export function rowNumbers(count: number): Int32Array {
  const rows = new Int32Array(count);
  for (let row = 0; row < count; row++) rows[row] = row;
  return rows;
}

/** Sorts the rows of one set of columns. */
export interface Sorter {
  /** Stable. */
  readonly sort: SortRange;
  compare(row: number, otherRow: number): number;
}

export type Sorting = (columns: readonly Column[]) => Sorter;

/** No more rows than this are sorted by insertion. */
const FEW = 8;

/** By prefixes where the order starts with numbers, and else by a merge sort that is compiled with its comparison. */
export function sorting(layout: Layout, orderBy: readonly Ordering[]): Sorting {
  return cached(JSON.stringify(['sort', layout, orderBy]), () => {
    const firstText = orderBy.findIndex(({ column }) => layout[column] === 'text');
    const leading = (firstText < 0 ? orderBy : orderBy.slice(0, firstText)).map(
      ({ column, descending }) => `{ values: a[${column}].values, descending: ${descending} }`,
    );
    const program = new Program();
    return program.build<Sorting>(
      'sort',
      `let spare = new Int32Array(256);
      const order = (a, i, b, j) => { ${comparisonCode(layout, orderBy)} };
      return (a) => {
        const leading = [${leading.join(', ')}];
        const compare = (i, j) => order(a, i, a, j);
        function byComparing(rows, from, to) {
          if (to - from <= ${FEW}) {
            let hasEquals = false;
            for (let next = from + 1; next < to; next++) {
              const row = rows[next];
              let at = next, side = 1;
              for (; at > from && (side = order(a, row, a, rows[at - 1])) < 0; at--) rows[at] = rows[at - 1];
              rows[at] = row;
              if (side === 0) hasEquals = true;
            }
            return hasEquals;
          }
          const middle = (from + to) >>> 1, size = middle - from;
          byComparing(rows, from, middle);
          byComparing(rows, middle, to);
          if (compare(rows[middle], rows[middle - 1]) >= 0) return true;
          if (spare.length < size) spare = new Int32Array(size);
          const first = spare;
          for (let index = 0; index < size; index++) first[index] = rows[from + index];
          for (let low = 0, high = middle, at = from; low < size; at++)
            rows[at] = high < to && order(a, rows[high], a, first[low]) < 0 ? rows[high++] : first[low++];
          return true;
        }
        function sort(rows, from, to) {
          if (to - from <= ${FEW}) return byComparing(rows, from, to);
          let ordered = from + 1;
          while (ordered < to && compare(rows[ordered - 1], rows[ordered]) <= 0) ordered++;
          return ordered === to || ${program.constant(sortByPrefix)}(leading, rows, from, to, byComparing);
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
