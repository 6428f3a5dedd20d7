import type { Column } from './expr.js';

export interface SortKey {
  readonly column: Column;
  readonly descending: boolean;
  readonly nullsFirst: boolean;
}

export function ascending(column: Column): SortKey {
  return { column, descending: false, nullsFirst: false };
}
