/** Chooses how a join is spread, and over how many tasks. */
import type { Estimator, ModelledJoin } from '../cost/estimator.js';
import { formatNanos } from '../cost/figures.js';
import { type Budget, joinTime, nanosOf, outputOf, peakShare, replicated } from '../cost/join-cost.js';
import { NANOS } from '../cost/unit-costs.js';
import type { PlanOf } from '../logical/plan.js';
import type { TwoWayStrategy } from '../logical/settings.js';
import { pairWork, problemOf } from './join-problem.js';
import type { ComponentEstimate, FirstStep } from './plan.js';
import { beats, betterOf, CLEARLY_CHEAPER, fitsIn, refusal } from './preferences.js';
import { SCHEMES } from './schemes/index.js';
import type { JoinProblem, Layout } from './schemes/scheme.js';

type Join = PlanOf<'join'>;

export interface Candidate {
  readonly strategy: TwoWayStrategy;
  readonly tasks: number;
  readonly layout: Layout;
  /** If set, its tasks only find matches, by a join of this type. Another component finds the left rows that have none. */
  readonly firstStep?: 'inner' | 'semi';
  readonly nanos: number;
  /** The busiest task against the mean. */
  readonly skew: number;
  readonly estimate: ComponentEstimate;
}

export interface Choice extends Candidate {
  readonly model: ModelledJoin;
  readonly reasons: readonly string[];
}

export interface Means {
  readonly estimator: Estimator;
  readonly budget: Budget;
  readonly memoryLimit: number;
  readonly asked?: TwoWayStrategy;
  /** A running join, whose steps it takes if it can. */
  readonly like?: { readonly firstStep?: FirstStep };
  /** Its tasks are to merge, which they can only if they store rows where those probe. */
  readonly merges?: boolean;
}

const RUNNERS_UP = 3;

export function chooseScheme(join: Join, { estimator, budget, memoryLimit, asked, like, merges }: Means): Choice {
  const model = estimator.modelOf(join);
  const problem = problemOf(join, asked ? estimator.modelOf(join, true) : model, estimator, asked !== undefined);
  const candidatesOf = (strategy: TwoWayStrategy): Candidate[] =>
    budget.choices
      .toReversed()
      .map((tasks) => priced(strategy, join, model, { ...problem, tasks }, budget, like?.firstStep));
  const lacking = (strategy: TwoWayStrategy): string | undefined => SCHEMES[strategy].needs?.({ ...problem, tasks: 1 });
  const fits = (each: Candidate): boolean => fitsIn(memoryLimit, each);
  const isAlike = ({ firstStep, layout }: Candidate): boolean =>
    like ? firstStep === like.firstStep : !(merges && layout.storeRoutes);
  const alikeOr = (prefer: (best: Candidate, next: Candidate) => Candidate) => (best: Candidate, next: Candidate) =>
    isAlike(best) === isAlike(next) ? prefer(best, next) : isAlike(next) ? next : best;
  const better = alikeOr(betterOf<Candidate>(memoryLimit));

  if (asked) {
    const missing = lacking(asked);
    if (missing) throw refusal(asked, missing, join.at);
    const chosen = candidatesOf(asked).reduce(better);
    return { ...chosen, model, reasons: [`${asked}, as asked: ${chosen.layout.text}`] };
  }

  const possible = (Object.keys(SCHEMES) as TwoWayStrategy[]).filter(
    (strategy) => !SCHEMES[strategy].isOnlyAsked && !lacking(strategy),
  );
  const plain = possible.filter((strategy) => !SCHEMES[strategy].isElaborate);
  if (!estimator.isMeasured(join)) {
    const [first, ...others] = plain.flatMap(candidatesOf).filter(({ layout }) => !layout.storeRoutes);
    const isSettled = first.strategy === 'hash' && model.keys.frequent.length === 0;
    const chosen = isSettled
      ? first
      : others.reduce(
          alikeOr((best, next) => (beats(next, best) ? next : best)),
          first,
        );
    return { ...chosen, model, reasons: [`${chosen.strategy}, with too few rows to judge by: ${chosen.layout.text}`] };
  }

  const tried = plain.map((strategy) => candidatesOf(strategy).reduce(better));
  const ideal = idealTime(problem, budget);
  for (const strategy of possible.filter((each) => !plain.includes(each))) {
    const best = tried.reduce(better);
    if (!fits(best) || ideal < CLEARLY_CHEAPER * best.nanos) tried.push(candidatesOf(strategy).reduce(better));
  }
  const chosen = tried.reduce(better);
  const others = tried.filter((each) => each !== chosen).sort((a, b) => a.nanos - b.nanos);
  // The obvious scheme is always shown, since that is the one that a reader will wonder about.
  const shown = others.filter((each, index) => index < RUNNERS_UP || each === tried[0]);
  const describe = (each: Candidate): string => priceText(each, problem, fits(each) || !fits(chosen), chosen);
  return {
    ...chosen,
    model,
    reasons: [
      `${chosen.strategy}, chosen at ${describe(chosen)}: ${chosen.layout.text}`,
      `runners-up: ${shown.map((each) => `${each.strategy} ${describe(each)}`).join(', ')}`,
    ],
  };
}

/** With no copies and no skew. A scheme that takes long to lay out is not tried if a plain one comes close to this. */
function idealTime({ work }: Pick<JoinProblem, 'work'>, budget: Budget): number {
  const all = work.rows[0] + work.rows[1] + outputOf(work);
  return Math.min(
    ...budget.choices.map((tasks) => joinTime(work, replicated(work, [1, 1], all / tasks), tasks, budget)),
  );
}

function priced(
  strategy: TwoWayStrategy,
  join: Join,
  model: ModelledJoin,
  problem: JoinProblem,
  budget: Budget,
  taken?: FirstStep,
): Candidate {
  const { tasks } = problem;
  const first = SCHEMES[strategy].layout(problem);
  const needsPairs = join.type === 'left' || taken === 'inner' || (first.storeRoutes && problem.work.isStored[0]);
  const firstStep =
    problem.watchesLeft && (taken || scattersLeft(first, problem)) ? (needsPairs ? 'inner' : 'semi') : undefined;
  const work =
    firstStep === 'inner'
      ? pairWork(model)
      : firstStep
        ? { ...problem.work, rowsOut: problem.work.rows[0] }
        : problem.work;
  const layout = firstStep ? SCHEMES[strategy].layout({ ...problem, work }) : first;
  const { load } = layout;
  const afterwards = firstStep ? (work.rows[0] + work.rowsOut) * (NANOS.send + NANOS.store + NANOS.aggregate) : 0;
  const held = work.held.map((rows, side) => rows * load.stores[side]);
  return {
    strategy,
    tasks,
    layout,
    firstStep,
    nanos: joinTime(work, load, tasks, budget) + afterwards / budget.processors,
    skew: tasks * peakShare(work, load),
    estimate: {
      rowsIn: load.delivered,
      rowsOut: work.rowsOut,
      rowsStored: held[0] + held[1],
      stateBytes: held[0] * problem.rowBytes[0] + held[1] * problem.rowBytes[1],
      busyMillis: nanosOf(work, load, tasks) / 1e6,
      busiest: load.busiest,
    },
  };
}

/** Whether a left row may go to several tasks, or to none. Then no one task can tell that it has no match. */
function scattersLeft({ routes: [left], storeRoutes }: Layout, { work, tasks }: JoinProblem): boolean {
  if (storeRoutes && work.isStored[0]) return true;
  if (left.kind !== 'table') return left.kind === 'broadcast' && tasks > 1;
  return left.routing.by?.kind === 'range' || left.routing.classes.flat().some(({ length }) => length !== 1);
}

function priceText(
  candidate: Candidate,
  { work }: Pick<JoinProblem, 'work'>,
  fits: boolean,
  chosen: Candidate,
): string {
  const copies = candidate.estimate.rowsIn / Math.max(1, work.rows[0] + work.rows[1]);
  const remarks = [
    candidate.tasks !== chosen.tasks && `${candidate.tasks} task${candidate.tasks === 1 ? '' : 's'}`,
    candidate.skew >= 1.15 && `skew ${candidate.skew.toFixed(1)}`,
    copies >= 1.15 && `rows sent ${copies.toFixed(1)} times`,
    !fits && 'too much state',
  ].filter(Boolean);
  return formatNanos(candidate.nanos) + (remarks.length > 0 ? ` (${remarks.join(', ')})` : '');
}
