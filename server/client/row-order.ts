import { stringifyExact } from './exact-json.js';
import type { AnyRow, Column, SortKey, Value } from './types.js';

type Compare<Item> = (a: Item, b: Item) => number;

const natural: Compare<Value> = (a, b) => ((a as number) < (b as number) ? -1 : (a as number) > (b as number) ? 1 : 0);

/** A wide DECIMAL is a string, and two of them can be the same number. */
const decimals: Compare<Value> = (a, b) =>
  Number(a) - Number(b) ||
  (typeof a === 'string' && typeof b === 'string'
    ? natural(BigInt(a.replace('.', '')), BigInt(b.replace('.', '')))
    : natural(a, b));

/** As the server sorts text. JavaScript's `<` would put an emoji before a full-width letter. */
function byCodePoint(a: string, b: string): number {
  let at = 0;
  while (at < a.length && a.charCodeAt(at) === b.charCodeAt(at)) at++;
  return (a.codePointAt(at) ?? -1) - (b.codePointAt(at) ?? -1);
}

function comparing(type: string): Compare<Value> {
  if (type === 'TEXT') return (a, b) => byCodePoint(a as string, b as string);
  if (type === 'JSON') return (a, b) => byCodePoint(stringifyExact(a), stringifyExact(b));
  return type.startsWith('DECIMAL') ? decimals : natural;
}

export function rowOrder(columns: readonly Column[], keys: readonly SortKey[]): Compare<AnyRow> {
  const steps = keys.map((key) => ({
    ...key,
    compare: comparing(columns.find(({ name }) => name === key.column)?.type ?? ''),
  }));
  return (first, second) => {
    for (const { column, descending, nullsFirst, compare } of steps) {
      const a = first[column];
      const b = second[column];
      if (a === b) continue;
      if (a === null || b === null) return (a === null) === nullsFirst ? -1 : 1;
      const order = compare(a, b);
      if (order !== 0) return descending ? -order : order;
    }
    return 0;
  };
}
