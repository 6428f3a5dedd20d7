/** The step of planning that is particular to SELECT ONLINE. */
import type { Estimator } from '../cost/estimator.js';
import type { Context } from '../logical/bind/scope.js';
import type { Column } from '../logical/expr.js';
import { nodesOf, type Plan, transform } from '../logical/plan.js';
import type { Sampling } from '../physical/plan.js';
import { withMoments } from './moments.js';
import { SHARES, sharesFor } from './sampling.js';

/** `shown` are the result's columns. A plan that is to replace a `running` one samples as that does. */
export function estimating(
  root: Plan,
  shown: readonly Column[],
  { columns, settings }: Context,
  estimator: Estimator,
  running?: Sampling,
): { plan: Plan; sampling?: Sampling } {
  if (!nodesOf(root).some((node) => node.kind === 'aggregate' && node.online)) return { plan: root };
  let sampling = running;
  const plan = transform(root, (node) => {
    if (node.kind !== 'aggregate' || !node.online) return node;
    const { seed, precision } = settings;
    const bounded = node.online.bounded.map((own) =>
      own.map(({ id }) => shown.findIndex((column) => column.id === id)),
    );
    sampling ??= {
      seed,
      steps: SHARES.length,
      shares: sharesFor(node.input, estimator, node.at),
      stop: precision === 'exact' ? undefined : { precision, bounded },
    };
    return withMoments(node, node.online, sampling.shares, columns);
  });
  return { plan, sampling };
}
