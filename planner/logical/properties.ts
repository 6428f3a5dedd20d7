/** What can be told about a plan's rows without running it. */
import { isTimeless } from './catalog.js';
import { type Column, type Expr, idsOf, isCall } from './expr.js';
import { type Clock, cached, inputsOf, type Plan } from './plan.js';

/** Whether every row lasts exactly one instant. */
export const isEvents: (plan: Plan) => boolean = cached((plan) => {
  switch (plan.kind) {
    case 'scan':
      return plan.source.kind === 'stream' || plan.source.primaryKey.length > 0;
    case 'marker':
    case 'lastRows':
      return false;
    case 'sessions':
    case 'running':
    case 'changes':
    case 'repeat':
      return true;
    case 'retime':
      return plan.end === 'instant';
    case 'fanOut':
      return !plan.holds && isEvents(plan.input);
    case 'join':
      return isEvents(plan.left) || (plan.type === 'inner' && isEvents(plan.right));
    case 'aggregate':
      return isEvents(plan.input) && plan.emptyRow === undefined;
    case 'union':
      return plan.inputs.every(isEvents);
    case 'multiJoin':
      return plan.inputs.some(isEvents);
    default:
      return isEvents(plan.input);
  }
});

/** Whether it reads nothing but tables that have no time column. */
export const readsOnlyTimeless: (plan: Plan) => boolean = cached((plan) =>
  plan.kind === 'scan' ? isTimeless(plan.source) : inputsOf(plan).every(readsOnlyTimeless),
);

/** Whether its rows are the same at every instant. */
export const isConstant: (plan: Plan) => boolean = cached((plan) =>
  plan.kind === 'scan'
    ? isTimeless(plan.source) && plan.source.connector.kind === 'file'
    : inputsOf(plan).every(isConstant),
);

export function endsInOrder(plan: Plan): boolean {
  if (plan.kind === 'filter' || plan.kind === 'project') return endsInOrder(plan.input);
  return plan.kind === 'retime' && plan.endsInOrder === true;
}

export const MAX_PLAN_SIZE = 3000;

export const planSize: (plan: Plan) => number = cached((plan) =>
  inputsOf(plan).reduce((sum, input) => sum + planSize(input), 1),
);

export const clocksOf: (plan: Plan) => readonly Clock[] = cached((plan) => (isEvents(plan) ? deriveClocks(plan) : []));

export function clockOf(plan: Plan, column: Column): Clock | undefined {
  return clocksOf(plan).find(({ id }) => id === column.id);
}

export function includesBucket(plan: Plan, columns: readonly Column[]): boolean {
  return columns.some((column) => clockOf(plan, column)?.bucket);
}

function deriveClocks(plan: Plan): readonly Clock[] {
  switch (plan.kind) {
    case 'scan':
      return plan.fields
        .filter(({ field }) => field === 'time' || field === plan.source.timeColumn)
        .map(({ column }) => ({ id: column.id, lag: 0, lead: 0, exact: true, bucket: false }));
    case 'project':
      return plan.assignments.flatMap(({ column, expr }) => {
        const sum = linearForm(expr);
        const [[id, factor] = [-1, 0]] = sum?.factors ?? [];
        const clock =
          sum?.factors.size === 1 && factor === 1 ? clocksOf(plan.input).find((each) => each.id === id) : undefined;
        return sum && clock
          ? [{ ...clock, id: column.id, lag: clock.lag - sum.constant, lead: clock.lead + sum.constant }]
          : [];
      });
    case 'retime':
      return plan.clocks ?? [];
    case 'sessions':
      return [
        { id: plan.bounds[0].id, lag: Infinity, lead: 0, exact: false, bucket: true },
        { id: plan.bounds[1].id, lag: -1, lead: 1, exact: true, bucket: true },
      ];
    case 'join':
      if (plan.history) return [];
      return [...clocksOf(plan.left), ...(plan.type === 'inner' ? clocksOf(plan.right) : [])];
    case 'aggregate': {
      const keys = idsOf(plan.keys);
      return clocksOf(plan.input).filter(({ id }) => keys.has(id));
    }
    case 'union':
      return plan.inputs.map(clocksOf).reduce((shared, clocks) =>
        shared.flatMap((clock) => {
          const other = clocks.find(({ id }) => id === clock.id);
          if (!other) return [];
          const exact = clock.exact && other.exact && clock.lag === other.lag;
          return [
            {
              id: clock.id,
              lag: Math.max(clock.lag, other.lag),
              lead: Math.max(clock.lead, other.lead),
              exact,
              bucket: clock.bucket && other.bucket && clock.lag === other.lag,
            },
          ];
        }),
      );
    case 'multiJoin':
      return plan.inputs.flatMap(clocksOf);
    case 'marker':
    case 'changes':
    case 'repeat':
      return [];
    default:
      return clocksOf(plan.input);
  }
}

/** A sum of columns, each times a factor, plus a constant. */
export interface LinearForm {
  readonly factors: ReadonlyMap<number, number>;
  readonly constant: number;
}

/** Reads an expression over times, intervals or whole numbers as a sum, if it is one. */
export function linearForm(expr: Expr): LinearForm | undefined {
  if (!['timestamp', 'date', 'interval', 'bigint', 'int'].includes(expr.type.kind)) return undefined;
  if (expr.kind === 'column') return { factors: new Map([[expr.id, 1]]), constant: 0 };
  if (expr.kind === 'literal')
    return typeof expr.value === 'number' ? { factors: new Map(), constant: expr.value } : undefined;
  if (expr.fn === 'retype') return linearForm(expr.args[0]);
  return expr.fn === 'add' || expr.fn === 'subtract'
    ? linearSum(expr.args[0], expr.fn === 'add' ? 1 : -1, expr.args[1])
    : undefined;
}

function linearSum(first: Expr, sign: 1 | -1, second: Expr): LinearForm | undefined {
  const [a, b] = [linearForm(first), linearForm(second)];
  if (!a || !b) return undefined;
  const factors = new Map(a.factors);
  for (const [id, factor] of b.factors) factors.set(id, (factors.get(id) ?? 0) + sign * factor);
  return { factors, constant: a.constant + sign * b.constant };
}

/** Sums that the condition forces to be at most zero. */
export function upperBounds(condition: Expr): LinearForm[] {
  if (condition.kind !== 'call' || condition.args.length !== 2) return [];
  const [a, b] = condition.args;
  const atMost = (low: Expr, high: Expr, gap: number): LinearForm[] => {
    if (isCall(low, 'abs')) {
      const [inside, limit] = [linearForm(low.args[0]), linearForm(high)];
      if (!inside || !limit || limit.factors.size > 0) return [];
      return [1, -1].map((sign) => ({
        factors: new Map([...inside.factors].map(([id, factor]) => [id, sign * factor])),
        constant: sign * inside.constant - limit.constant + gap,
      }));
    }
    const difference = linearSum(low, -1, high);
    return difference ? [{ ...difference, constant: difference.constant + gap }] : [];
  };
  if (condition.fn === 'eq') return [...atMost(a, b, 0), ...atMost(b, a, 0)];
  if (condition.fn === 'le' || condition.fn === 'lt') return atMost(a, b, condition.fn === 'lt' ? 1 : 0);
  if (condition.fn === 'ge' || condition.fn === 'gt') return atMost(b, a, condition.fn === 'gt' ? 1 : 0);
  return [];
}
