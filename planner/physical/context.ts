import type { Estimator } from '../cost/estimator.js';
import { type Budget, fixedBudget } from '../cost/join-cost.js';
import type { UserFunction } from '../logical/catalog.js';
import type { Columns } from '../logical/columns.js';
import type { Plan, PlanOf } from '../logical/plan.js';
import type { JoinStrategy, Settings } from '../logical/settings.js';
import { type Flow, inOrder } from './flow.js';
import type { Graph } from './graph.js';
import type { PhysicalPlan, Sampling } from './plan.js';
import type { FamilyKind } from './sharing-plan.js';

/** For a plan that is to replace a running one, or to serve other queries too. */
export interface Guidance {
  readonly running?: PhysicalPlan;
  /** Its aggregates and outer joins take the same steps as the running plan's, so that they can have their state. */
  readonly keepsState?: boolean;
  /** The run of joins ends a component, so that the results of another can be added to its own. */
  readonly boxApart?: boolean;
  /** It is the plan of the query's whole family, if it has one. */
  readonly forFamily?: FamilyKind;
  /** For a SELECT ONLINE, in place of the running plan's or the usual one. */
  readonly sampling?: Sampling;
}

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
  readonly guidance: Guidance;
  /** The node that completes the query's joins, if they are one run of inner joins. */
  box?: Plan;
  /** The query is a SELECT ONLINE. */
  isOnline?: boolean;
  /** Nodes whose flow has been made in advance. */
  readonly built: Map<Plan, Flow>;
  readonly build: (plan: Plan) => Flow;
}

/** Rows that start in the future wait before anything that depends on how they are joined, and so alike in every plan. */
export function buildInOrder(inputs: readonly Plan[], { built, build }: BuildContext): Flow[] {
  return inputs.map((input) => {
    const flow = inOrder(build(input));
    built.set(input, flow);
    return flow;
  });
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
