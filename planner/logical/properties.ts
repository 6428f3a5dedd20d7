/** What can be told about a plan's rows without running it. */
import { isTimeless } from './catalog.js';
import { type Column, idsOf } from './expr.js';
import { linearForm } from './linear-forms.js';
import { type Clock, cached, inputsOf, nodesOf, type Plan, type PlanOf } from './plan.js';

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
export const isConstant: (plan: Plan) => boolean = cached((plan) => {
  if (plan.kind !== 'scan') return inputsOf(plan).every(isConstant);
  const { connector } = plan.source;
  return connector.kind === 'result' ? connector.isConstant : isTimeless(plan.source) && connector.kind === 'file';
});

/** The ids of columns on which no two of its rows agree at any instant, if some are known. */
export function keyOfRows(plan: Plan): readonly number[] | undefined {
  if (plan.kind === 'aggregate') return plan.keys.map(({ id }) => id);
  if (plan.kind === 'lastRows' && plan.size === 1 && plan.knob === undefined)
    return plan.partitionBy.map(({ id }) => id);
  if (plan.kind === 'filter' || plan.kind === 'over') return keyOfRows(plan.input);
  if (plan.kind !== 'project') return undefined;
  const copyOf = (id: number): number | undefined =>
    plan.assignments.find(({ expr }) => expr.kind === 'column' && expr.id === id)?.column.id;
  const key = keyOfRows(plan.input)?.map(copyOf);
  return key?.every((id) => id !== undefined) ? key : undefined;
}

/** Whether it gives rows when windows close, and, unless those are events, has no window that rows leave. */
export function closesWindows(plan: Plan): boolean {
  const nodes = nodesOf(plan);
  const retimes = nodes.filter((node) => node.kind === 'retime');
  const closes =
    nodes.some(({ kind }) => kind === 'sessions') || retimes.some(({ start, end }) => start && end === 'instant');
  const slides = retimes.some(({ end, endsInOrder, ownTime }) => typeof end === 'object' && (endsInOrder || ownTime));
  return closes && (isEvents(plan) || !slides);
}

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

function clocksOfScan({ source: { connector, timeColumn }, fields }: PlanOf<'scan'>): Clock[] {
  return fields.flatMap(({ field, column: { id } }) => {
    if (connector.kind === 'result')
      return connector.clocks.flatMap((clock) => (clock.id === field ? { ...clock, id } : []));
    return field === 'time' || field === timeColumn ? { id, lag: 0, lead: 0, exact: true, bucket: false } : [];
  });
}

function deriveClocks(plan: Plan): readonly Clock[] {
  switch (plan.kind) {
    case 'scan':
      return clocksOfScan(plan);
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
