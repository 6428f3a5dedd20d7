/** A filter such as `rank <= 10` tells the ranking beneath it to look no further. */
import type { Expr } from '../expr.js';
import { filter, type Plan, transform } from '../plan.js';

const MIRRORED: Readonly<Record<string, string>> = { ge: 'le', gt: 'lt', eq: 'eq' };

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
  if (condition.kind !== 'call' || condition.args.length !== 2) return undefined;
  const mirrored = condition.args[0].kind === 'literal';
  const [rank, bound] = mirrored ? condition.args.toReversed() : condition.args;
  const comparison = mirrored ? MIRRORED[condition.fn] : condition.fn;
  if (rank.kind !== 'column' || rank.id !== id || bound.kind !== 'literal' || typeof bound.value !== 'number')
    return undefined;
  if (comparison === 'eq') return { limit: bound.value, saysNoMore: bound.value === 1 };
  if (comparison !== 'le' && comparison !== 'lt') return undefined;
  return { limit: comparison === 'lt' ? bound.value - 1 : bound.value, saysNoMore: true };
}
