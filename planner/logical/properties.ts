/** What can be told about a plan's rows without running it. */
import { isTimeless } from './catalog.js';
import { type Column, idsOf } from './expr.js';
import { linearForm } from './linear-forms.js';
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
