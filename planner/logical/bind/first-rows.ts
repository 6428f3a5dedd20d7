import type { Column } from '../expr.js';
import type { Plan } from '../plan.js';
import { gathered } from './grouping.js';
import { ROWS_SO_FAR } from './over.js';
import type { BoundQuery } from './scope.js';

/** LIMIT and DISTINCT ON: the first rows of each partition in the query's order, numbered in `position`. */
export function firstRows(
  query: Omit<BoundQuery, 'fields'>,
  partitionBy: readonly Column[],
  limit: number | undefined,
  position: Column,
  at: number,
): Plan {
  const { time, order } = query.arrival;
  return {
    kind: 'over',
    input: gathered(query.plan, partitionBy, query.bare, limit === undefined || partitionBy.length > 0),
    partitionBy,
    orderBy: query.orderBy,
    ties: time ? [time, ...order] : order,
    frame: ROWS_SO_FAR,
    aggregates: [],
    positions: [{ column: position, fn: 'row_number', args: [] }],
    limit,
    at,
  };
}
