/** Orders a run of inner joins so that each input is tied by a condition to those before it, where that is possible. */
import { type Expr, idsOf, isCall, usesAny, usesOnly } from '../expr.js';
import { columnsOf, mapInputs, type Plan, type PlanOf } from '../plan.js';
import { isConstant, isEvents } from '../properties.js';

type Join = PlanOf<'join'>;

export function orderJoins(plan: Plan): Plan {
  if (!isInner(plan) || plan.hints?.ordered) return mapInputs(plan, orderJoins);
  const { inputs, joins } = flatten(plan);
  const history = joins.some((join) => join.history);
  // A changing table is read as of the event that it is joined to, so its place among streams has a meaning.
  const orderMatters = history && inputs.some((input) => !isEvents(input) && !isConstant(input));
  const mixed = history && joins.some((join) => !join.history && isEvents(join.left) && isEvents(join.right));
  if (orderMatters || mixed || inputs.length === 2) return mapInputs(plan, orderJoins);

  const waiting = inputs.map(orderJoins);
  let conditions = joins.flatMap((join) => join.conditions);
  // Events come first: they are looked up in what follows, and never stored.
  let [joined] = waiting.splice(Math.max(0, waiting.findIndex(isEvents)), 1);
  while (waiting.length > 0) {
    const ties = waiting.map((input) => strength(joined, input, conditions));
    const [right] = waiting.splice(ties.indexOf(Math.max(...ties)), 1);
    const ids = idsOf([...columnsOf(joined), ...columnsOf(right)]);
    const ready = conditions.filter((each) => waiting.length === 0 || usesOnly(each, ids));
    conditions = conditions.filter((each) => !ready.includes(each));
    joined = {
      ...plan,
      left: joined,
      right,
      conditions: ready,
      history: history && isEvents(joined) && isEvents(right),
    };
  }
  return joined;
}

export function isInner(plan: Plan): plan is Join & { type: 'inner' } {
  return plan.kind === 'join' && plan.type === 'inner';
}

/** The inputs of a run of inner joins, as they were written. */
export function flatten(root: Join): { inputs: Plan[]; joins: Join[] } {
  const inputs: Plan[] = [];
  const joins: Join[] = [];
  const visit = (plan: Plan): void => {
    if (!isInner(plan) || plan.hints !== root.hints) {
      inputs.push(plan);
      return;
    }
    visit(plan.left);
    visit(plan.right);
    joins.push(plan);
  };
  visit(root);
  return { inputs, joins };
}

/** 2 for an equality between the two, 1 for any other condition, and 0 for none. */
function strength(joined: Plan, next: Plan, conditions: readonly Expr[]): number {
  const [these, those] = [idsOf(columnsOf(joined)), idsOf(columnsOf(next))];
  const both = new Set([...these, ...those]);
  const ties = conditions.filter((each) => usesOnly(each, both) && usesAny(each, these) && usesAny(each, those));
  return ties.some((each) => isCall(each, 'eq') || isCall(each, 'same')) ? 2 : Math.min(ties.length, 1);
}
