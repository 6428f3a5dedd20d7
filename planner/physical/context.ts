import type { Estimator } from '../cost/estimator.js';
import { type Budget, fixedBudget } from '../cost/join-cost.js';
import type { UserFunction } from '../logical/catalog.js';
import type { Columns } from '../logical/columns.js';
import type { Plan, PlanOf } from '../logical/plan.js';
import type { JoinStrategy, Settings } from '../logical/settings.js';
import type { Flow } from './flow.js';
import type { Graph } from './graph.js';

/** What every step of building a physical plan is handed. */
export interface BuildContext {
  readonly graph: Graph;
  readonly columns: Columns;
  readonly settings: Settings;
  readonly functions: ReadonlyMap<string, UserFunction>;
  readonly estimator: Estimator;
  /** For a component whose load is known, and whose tasks no hint has fixed. */
  readonly budget: Budget;
  readonly memoryLimit: number;
  /** Nodes whose flow has been made in advance. */
  readonly built: Map<Plan, Flow>;
  readonly build: (plan: Plan) => Flow;
}

type AnyJoin = PlanOf<'join' | 'multiJoin'>;

export function budgetOf(join: AnyJoin, { budget, graph, estimator }: BuildContext): Budget {
  return join.hints?.tasks === undefined && estimator.isMeasured(join)
    ? budget
    : fixedBudget(join.hints?.tasks ?? graph.tasks);
}

/** The strategy that a hint or a setting forces. */
export function askedOf({ hints }: AnyJoin, { settings }: BuildContext): JoinStrategy | undefined {
  const strategy = hints?.strategy ?? settings.join_strategy;
  return strategy === 'auto' ? undefined : strategy;
}
