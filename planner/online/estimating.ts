/** The step of planning that is particular to SELECT ONLINE. */
import type { Estimator } from '../cost/estimator.js';
import type { Context } from '../logical/bind/scope.js';
import type { Column } from '../logical/expr.js';
import { nodesOf, type Plan, transform } from '../logical/plan.js';
import type { Sampling } from '../physical/plan.js';
import { withMoments } from './moments.js';
import { SHARES, sharesFor } from './sampling.js';

/** `shown` are the result's columns. Without a sampling that is `given`, it chooses one. */
export function estimating(
  root: Plan,
  shown: readonly Column[],
  { columns, settings }: Context,
  estimator: Estimator,
  given?: Sampling,
): { plan: Plan; sampling?: Sampling } {
  if (!nodesOf(root).some((node) => node.kind === 'aggregate' && node.online)) return { plan: root };
  let sampling = given;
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
      bounded,
      precision: precision === 'exact' ? undefined : precision,
    };
    return withMoments(node, node.online, sampling, columns);
  });
  return { plan, sampling };
}
