/** Chooses how a join of many inputs is spread, and over how many tasks. */

import { type Estimator, sourcesOf } from '../../cost/estimator.js';
import { formatNanos } from '../../cost/figures.js';
import { volumeOf } from '../../cost/flows.js';
import { type Budget, timeOf } from '../../cost/join-cost.js';
import type { MultiJoinModel } from '../../cost/multi-join-model.js';
import type { Path } from '../../cost/probe-orders.js';
import { NANOS } from '../../cost/unit-costs.js';
import { columnsIn, type Expr, idsOf } from '../../logical/expr.js';
import { columnsOf, type PlanOf } from '../../logical/plan.js';
import { isMultiWay, type MultiWayStrategy } from '../../logical/settings.js';
import { SqlError } from '../../sql/sql-error.js';
import { sum } from '../../sum.js';
import { askedOf, type BuildContext, budgetOf } from '../context.js';
import type { ComponentEstimate } from '../plan.js';
import { betterOf, fitsIn, refusal } from '../preferences.js';
import { hilbert } from './hilbert.js';
import { hashHypercube, hybridHypercube, randomHypercube } from './hypercubes.js';
import { type Charge, type LocalWork, listingWork, viewWork, widthOf } from './local-work.js';
import type { MultiProblem, MultiScheme, OneHop, Stores } from './scheme.js';
import { copiesOf, flatMicroBatch, multiStream, nanosOf, ring } from './stores.js';

type Join = PlanOf<'multiJoin'>;

/** Of two that cost about the same, the optimizer takes the earlier. */
export const MULTI_SCHEMES: Readonly<Record<MultiWayStrategy, MultiScheme>> = {
  hash_hypercube: hashHypercube,
  random_hypercube: randomHypercube,
  hybrid_hypercube: hybridHypercube,
  hilbert,
  multistream: multiStream,
  ring,
  micro_batch: flatMicroBatch,
};

/** Its time and estimate leave out making the rows of the result, which every plan must. */
export interface MultiCandidate {
  readonly strategy: MultiWayStrategy;
  readonly tasks: number;
  readonly layout: OneHop | Stores;
  readonly nanos: number;
  readonly estimate: ComponentEstimate;
}

export interface MultiChoice extends MultiCandidate {
  readonly model: MultiJoinModel;
  readonly names: readonly string[];
  readonly paths: readonly Path[];
  readonly reasons: readonly string[];
}

export interface MultiMeans {
  readonly estimator: Estimator;
  readonly budget: Budget;
  readonly memoryLimit: number;
  readonly asked?: MultiWayStrategy;
  /** Its tasks are to merge, so it must be one component. */
  readonly merges?: boolean;
}

const RUNNERS_UP = 3;

export function multiMeans(join: Join, context: BuildContext): MultiMeans {
  const asked = askedOf(join, context);
  const { estimator, memoryLimit } = context;
  return {
    estimator,
    memoryLimit,
    budget: budgetOf(join, context),
    asked: asked && isMultiWay(asked) ? asked : undefined,
    merges: context.settings.local_join === 'merge',
  };
}

function workOf({ outputs, measures, hints }: Join, model: MultiJoinModel): LocalWork {
  return measures ? viewWork(model, outputs, measures) : listingWork(model, outputs, hints?.ordered ?? false);
}

function charged(
  charges: readonly Charge[],
  of: 'nanos' | 'rows' | 'bytes',
  copies = (_: number): number => 1,
): number {
  return sum(charges, (charge) => (charge[of] ?? 0) * copies(charge.set));
}

/** With no copies and no skew, so that no scheme can do better. */
export function leastTime(join: Join, { estimator, budget }: MultiMeans): number {
  const { intake, matching } = workOf(join, estimator.multiModelOf(join));
  return charged([...intake, ...matching], 'nanos') / budget.processors;
}

export function chooseMultiScheme(
  join: Join,
  { estimator, budget, memoryLimit, asked, merges }: MultiMeans,
): MultiChoice {
  const model = estimator.multiModelOf(join, asked !== undefined && !estimator.isMeasured(join));
  const lacking = asked && MULTI_SCHEMES[asked].needs?.(model);
  if (asked && lacking) throw refusal(asked, lacking, join.at, join.inputs.length > 2 ? 'its inputs' : undefined);
  const work = workOf(join, model);
  const rowsOut = volumeOf(estimator.of(join)).rows;
  const problem = {
    model,
    names: namesOf(join),
    output: charged(work.matching, 'nanos') / NANOS.store + rowsOut,
    ordered: join.hints?.ordered ?? false,
    storeTasks: storeTasksOf(join, budget),
  };
  const better = betterOf<MultiCandidate>(memoryLimit);
  const strategies = (asked ? [asked] : (Object.keys(MULTI_SCHEMES) as MultiWayStrategy[])).filter((strategy) => {
    const { needs, servesViews } = MULTI_SCHEMES[strategy];
    return !needs?.(model) && (servesViews || !join.measures);
  });
  const tried = strategies.map((strategy) =>
    budget.choices
      .toReversed()
      .map((tasks): MultiCandidate => {
        const layout = MULTI_SCHEMES[strategy].layout({ ...problem, tasks });
        const priced =
          layout.kind === 'oneHop'
            ? pricedHop(layout, work, model, tasks, budget)
            : pricedStores(layout, join, model, budget);
        return { strategy, tasks, layout, nanos: priced.nanos, estimate: { ...priced.estimate, rowsOut } };
      })
      .reduce(better),
  );
  const chosen = tried.filter(({ layout }) => asked || !merges || layout.kind === 'oneHop').reduce(better);
  const { strategy, layout, nanos } = chosen;
  const describe = (each: MultiCandidate): string => {
    const remarks = [
      each.tasks !== chosen.tasks && `${each.tasks} task${each.tasks === 1 ? '' : 's'}`,
      !fitsIn(memoryLimit, each) && 'too much state',
    ].filter(Boolean);
    return `${each.strategy} ${formatNanos(each.nanos)}${remarks.length > 0 ? ` (${remarks.join(', ')})` : ''}`;
  };
  const others = tried
    .filter((each) => each !== chosen)
    .sort((a, b) => a.nanos - b.nanos)
    .slice(0, RUNNERS_UP);
  const reasons = asked
    ? [`${strategy}, as asked: ${layout.text}`]
    : [
        `${strategy}, chosen at ${formatNanos(nanos)}: ${layout.text}`,
        `runners-up: ${others.map(describe).join(', ')}`,
      ];
  return {
    ...chosen,
    model,
    names: problem.names,
    paths: layout.kind === 'stores' ? layout.paths : (work.paths ?? []),
    reasons,
  };
}

type Priced = { readonly nanos: number; readonly estimate: Omit<ComponentEstimate, 'rowsOut'> };

function pricedHop(
  { copiesOf, peak }: OneHop,
  { intake, matching }: LocalWork,
  model: MultiJoinModel,
  tasks: number,
  budget: Budget,
): Priced {
  const charges = [...intake, ...matching];
  const total = charged(charges, 'nanos', copiesOf);
  const rowsIn = model.sides.reduce((rows, side, input) => rows + volumeOf(side).rows * copiesOf(1 << input), 0);
  return {
    nanos: timeOf(total, total * peak, tasks, budget),
    estimate: {
      rowsIn,
      rowsStored: charged(charges, 'rows', copiesOf),
      stateBytes: charged(charges, 'bytes', copiesOf),
      busyMillis: total / 1e6,
    },
  };
}

/** What keeping one input's rows takes. In a ring a row is stored by every task in turn. */
export function storeEstimate(
  { stores, isRing }: Stores,
  { outputs }: Join,
  model: MultiJoinModel,
  input: number,
): ComponentEstimate {
  const { rows, held } = volumeOf(model.sides[input]);
  const rowsIn = input === model.driver ? 0 : rows * (isRing ? stores[input].tasks : 1);
  const stateBytes = held * widthOf(model.carried(1 << input, outputs));
  return {
    rowsIn,
    rowsOut: Math.max(0, rowsIn - rows),
    rowsStored: held,
    stateBytes,
    busyMillis: (rowsIn * (NANOS.send + NANOS.store)) / 1e6,
  };
}

function pricedStores(layout: Stores, join: Join, model: MultiJoinModel, budget: Budget): Priced {
  const { stores, paths, usesKeys } = layout;
  const parts = stores.map((store, input) => {
    const kept = storeEstimate(layout, join, model, input);
    const hops = paths.flat().filter((hop) => hop.input === input);
    const isLast = (set: number): boolean => (set | (1 << input)) === model.all;
    const nanos = hops.reduce(
      (total, hop) => total + nanosOf(isLast(hop.set) ? { ...hop, matches: 0 } : hop, copiesOf(hop, store, usesKeys)),
      1e6 * kept.busyMillis,
    );
    const heaviest = store.key ? model.heaviestOf(store.key.members[input] as Expr) : 0;
    return {
      ...kept,
      nanos,
      busiest: nanos * (heaviest + (1 - heaviest) / store.tasks),
      tasks: store.tasks * (1 + hops.length),
    };
  });
  const total = (of: Exclude<keyof (typeof parts)[number], 'join'>): number => sum(parts, (part) => part[of] ?? 0);
  return {
    nanos: timeOf(total('nanos'), Math.max(...parts.map(({ busiest }) => busiest)), total('tasks'), budget),
    estimate: {
      rowsIn: total('rowsIn'),
      rowsStored: total('rowsStored'),
      stateBytes: total('stateBytes'),
      busyMillis: total('nanos') / 1e6,
    },
  };
}

function storeTasksOf({ hints, inputs, at }: Join, budget: Budget): MultiProblem['storeTasks'] {
  if (!hints?.stores) return budget.choices.length > 1 ? 'sized' : 'all';
  if (hints.stores.length === inputs.length) return hints.stores;
  const message = `The hint gives the tasks of ${hints.stores.length} stores, but this join has ${inputs.length} inputs.`;
  throw new SqlError('invalid_option', message, at, 'Give a number for each input, in the order of FROM.');
}

/** By the aliases that the conditions call them, where they have any, and else by their sources. */
function namesOf({ inputs, conditions }: Join): string[] {
  const mentioned = conditions.flatMap(columnsIn);
  return inputs.map((input) => {
    const own = idsOf(columnsOf(input));
    const aliases = new Set(mentioned.flatMap(({ id, name }) => (own.has(id) && /^(\w+)\.\w+$/.exec(name)?.[1]) || []));
    return (aliases.size > 0 ? [...aliases] : sourcesOf(input).map(({ name }) => name)).join('+') || 'values';
  });
}
