/** How far back a plan's results depend on its input. A plan that starts afresh is right once that much has passed. */
import type { Settings } from '../logical/settings.js';
import type { Component, OperatorSpec, PhysicalPlan, Source } from '../physical/plan.js';
import { attempt, Obstacle } from './obstacle.js';

export interface Lookback {
  readonly whole: number;
  /** That of all that follows an operator. */
  after(component: number, operator: number): number;
}

export function lookbackOf({ components, sources }: PhysicalPlan): Lookback {
  const table = sources.find(({ kind }) => kind === 'table');
  if (table) throw new Obstacle(`the rows of the table ${table.name} stay for ever`);
  const following = components.map(() => 0);
  const from = ({ id, operators }: Component, first: number): number =>
    operators.slice(first).reduce((sum, operator) => sum + reachOf(operator), following[id - 1]);
  for (const component of components.toReversed())
    for (const input of component.inputs.filter((each) => each.from !== component.id))
      following[input.from - 1] = Math.max(following[input.from - 1], from(component, 0));
  return {
    whole: Math.max(...components.map((component) => from(component, 0))),
    after: (component, operator) => from(components[component - 1], operator + 1),
  };
}

/** Infinite for a plan that can depend on rows of any age. */
export function wholeLookbackOf(plan: PhysicalPlan): number {
  const lookback = attempt(() => lookbackOf(plan));
  return lookback instanceof Obstacle ? Infinity : lookback.whole;
}

/** Whether what a plan gives at an instant can depend on what this source gave at earlier ones. */
export function looksBackOn({ components, sources }: PhysicalPlan, source: Source): boolean {
  const reached = new Set<number>();
  for (const { id, feed, inputs } of components)
    if ((feed?.kind === 'scan' && sources[feed.source] === source) || inputs.some(({ from }) => reached.has(from)))
      reached.add(id);
  const looksBack = (operator: OperatorSpec): boolean =>
    dependsOnOrder(operator) || attempt(() => reachOf(operator)) !== 0;
  return components.some(({ id, operators }) => reached.has(id) && operators.some(looksBack));
}

/** How long after a change of this source the plan's results can still depend on when that came. */
export function lookbackOn({ components, sources }: PhysicalPlan, source: Source): number {
  const reaches: number[] = [];
  for (const { id, feed, inputs, operators } of components) {
    const isScan = feed?.kind === 'scan' && sources[feed.source] === source;
    const before = Math.max(isScan ? 0 : -Infinity, ...inputs.map(({ from }) => reaches[from - 1] ?? -Infinity));
    // A table's own rows are its present ones, whenever they came.
    const own = operators.map((each) =>
      each.kind === 'lastRows' && each.deleted !== undefined ? 0 : attempt(() => reachOf(each)),
    );
    reaches[id - 1] =
      before < 0
        ? before
        : own.reduce<number>((sum, each) => sum + (each instanceof Obstacle ? Infinity : each), before);
  }
  return Math.max(0, ...reaches);
}

/** Whether it matters in which order the rows that it holds came. */
export function dependsOnOrder(operator: OperatorSpec): boolean {
  return 'aggregates' in operator && operator.aggregates.some(({ fn }) => fn === 'first' || fn === 'string_agg');
}

/** Only the methods that replay input need any to be kept. */
export function retentionFor(plan: PhysicalPlan, method: Settings['migration']): number | undefined {
  const lookback = method === 'gms' || method === 'ghm' ? wholeLookbackOf(plan) : Infinity;
  return lookback < Infinity ? lookback + 1 : undefined;
}

function reachOf(operator: OperatorSpec): number {
  const unbounded = (): never => {
    throw new Obstacle(`"${operator.text}" can depend on rows of any age`);
  };
  switch (operator.kind) {
    case 'retime':
      return operator.timing.reach ?? unbounded();
    case 'lastRows':
    case 'sessions':
      return unbounded();
    case 'running':
      return operator.frame.unit === 'rows' || operator.frame.from === null || !Number.isFinite(operator.lag)
        ? unbounded()
        : Math.max(0, operator.lag) - operator.frame.from + 1;
    case 'toEvents':
      return 1;
    default:
      return 0;
  }
}
