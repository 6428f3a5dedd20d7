import type { Expression } from '../../sql/syntax.js';
import { conjuncts, type Expr } from '../expr.js';
import { filter, nodesOf, type Plan } from '../plan.js';
import { isEvents } from '../properties.js';
import { settleJoins } from '../rewrites/index.js';
import { ExpressionBinder } from './expressions.js';
import type { Context, Scope } from './scope.js';
import { asMembership, joinMembership, Subqueries } from './subqueries.js';

/** Applies the plain terms first: they bound the joins beneath, and shrink the domain of each subquery. */
export function bindWhere(
  input: Plan,
  where: Expression | undefined,
  scope: Scope,
  context: Context,
  history: boolean,
  name = 'WHERE',
): Plan {
  const plain: Expr[] = [];
  const later: ((plan: Plan, domain: Plan) => Plan)[] = [];
  for (const term of where ? termsOf(where) : []) {
    const subqueries = new Subqueries(history);
    const binder = new ExpressionBinder(context, scope, { name, subqueries });
    const membership = asMembership(term);
    if (membership) {
      later.push((plan, domain) => joinMembership(plan, domain, membership, binder, subqueries));
      continue;
    }
    const conditions = conjuncts(binder.condition(term));
    if (subqueries.isEmpty) plain.push(...conditions);
    else later.push((plan, domain) => filter(subqueries.joinTo(plan, domain), conditions));
  }
  const filtered = settled(filter(input, plain));
  // A join between streams moves rows in time, and then the rows before it are no longer their domain.
  return later.reduce((plan, apply) => apply(plan, history && isEvents(filtered) ? plan : filtered), filtered);
}

export function settled(plan: Plan): Plan {
  return nodesOf(plan).some((node) => node.kind === 'join' && node.history) ? settleJoins(plan) : plan;
}

export function termsOf(condition: Expression): readonly Expression[] {
  return condition.kind === 'operator' && condition.operator === 'AND'
    ? condition.operands.flatMap(termsOf)
    : [condition];
}
