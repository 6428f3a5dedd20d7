/** A filter such as `rank <= 10` tells the ranking beneath it to look no further. */
import { constantTestOf } from '../constant-tests.js';
import type { Expr } from '../expr.js';
import { filter, type Plan, transform } from '../plan.js';

export function limitRankings(plan: Plan): Plan {
  return transform(plan, (node) => {
    if (node.kind !== 'filter' || node.input.kind !== 'over') return node;
    const over = node.input;
    const [ranking] = over.positions;
    if (!ranking || ranking.args.length > 0) return node;
    const bounds = node.conditions.map((each) => upperBound(each, ranking.column.id));
    const limit = Math.min(over.limit ?? Infinity, ...bounds.map((bound) => bound?.limit ?? Infinity));
    if (limit === Infinity) return node;
    return filter(
      { ...over, limit: Math.max(0, limit) },
      node.conditions.filter((_, index) => !bounds[index]?.saysNoMore),
    );
  });
}

function upperBound(condition: Expr, id: number): { limit: number; saysNoMore: boolean } | undefined {
  const test = constantTestOf(condition);
  if (test?.expr.kind !== 'column' || test.expr.id !== id || typeof test.value !== 'number') return undefined;
  const { fn, value } = test;
  if (fn === 'eq') return { limit: value, saysNoMore: value === 1 };
  return fn === 'le' || fn === 'lt' ? { limit: fn === 'lt' ? value - 1 : value, saysNoMore: true } : undefined;
}
