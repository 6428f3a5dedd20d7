/**
 * Decides which joins of a tree run as one. Each join, from the leaves up, may stay as it is or take in the inputs of
 * those below it, so one plan can mix both kinds. A join that stays stores its result in the next, which takes memory
 * and spares work (Dossinger, 2022, §5.4; Zhang, Chen and Wang, 2012, §5.2).
 */
import { formatBytes, formatNanos } from '../../cost/figures.js';
import { volumeOf } from '../../cost/flows.js';
import { plainTime } from '../../cost/join-cost.js';
import { NANOS, USER_TESTS } from '../../cost/unit-costs.js';
import { type Column, callsUser, type Expr } from '../../logical/expr.js';
import { columnsOf, mapInputs, nodesOf, type Plan, type PlanOf } from '../../logical/plan.js';
import { isInner } from '../../logical/rewrites/order-joins.js';
import { isMultiWay, isTwoWay } from '../../logical/settings.js';
import { SqlError } from '../../sql/sql-error.js';
import { chooseScheme } from '../choose-scheme.js';
import { askedOf, type BuildContext, budgetOf } from '../context.js';
import { pairWork } from '../join-problem.js';
import { betterOf, fitsIn, type Weighed } from '../preferences.js';
import { chooseMultiScheme, leastTime, MULTI_SCHEMES, multiMeans } from './choose.js';
import { asMultiJoin } from './flow.js';
import { widthOf } from './local-work.js';
import { joinBeneath, summarized } from './summaries.js';

type Join = PlanOf<'join'>;
type MultiJoin = PlanOf<'multiJoin'>;

/** The most inputs of one join, and the most that the optimizer tries unasked. */
const MOST_FUSED = 8;
const MOST_WEIGHED = 6;
/** Joins of two have more schemes against skew, and a wrong estimate costs them less, so a fused one counts for more. */
const CAUTION = 1.25;
const UNPRICED: Weighed = { nanos: 0, estimate: { stateBytes: 0 } };

/** Its time and state cover all its joins, except for making the rows of the last. */
interface Tree extends Weighed {
  readonly plan: Plan;
  /** If it is a join of the run: what it joins, and on what. */
  readonly parts?: readonly Tree[];
  readonly conditions?: readonly Expr[];
}

export function fuseJoins(plan: Plan, context: BuildContext): Plan {
  const summed = plan.kind === 'aggregate' ? throughViews(plan, context) : undefined;
  if (summed) return summed;
  const root = beneathPicks(plan);
  if (!isInner(root)) return mapInputs(plan, (input) => fuseJoins(input, context));
  if (root.hints?.views)
    throw noViews(
      root,
      'They serve COUNT, MIN, MAX and exact SUM and AVG, of values that each come from one input of an inner join of windows or tables.',
    );
  return new Run(root, context).cheapest(plan).plan;
}

/** Past the projections that only drop columns. */
function beneathPicks(plan: Plan): Plan {
  const onlyPicks =
    plan.kind === 'project' &&
    plan.assignments.every(({ column, expr }) => expr.kind === 'column' && expr.id === column.id);
  return onlyPicks ? beneathPicks(plan.input) : plan;
}

function noViews({ at }: Join, reason: string): SqlError {
  return new SqlError('unsupported', `Views cannot keep up this query. ${reason}`, at, 'Remove the hint "views".');
}

function throughViews(node: PlanOf<'aggregate'>, context: BuildContext): Plan | undefined {
  const summed = joinBeneath(node);
  if (!summed || summed.join.hints?.views === false) return undefined;
  const { estimator, memoryLimit } = context;
  const { join } = summed;
  const run = new Run(join, context);
  const { running, keepsState } = context.guidance;
  const hasViews = running?.components.some(({ operators }) => operators[0]?.kind === 'views');
  if (keepsState && !hasViews) return undefined;
  const isForced = join.hints?.views === true || keepsState;
  const asked = askedOf(join, context);
  if (asked && !(isMultiWay(asked) && MULTI_SCHEMES[asked].servesViews)) {
    if (join.hints?.views) throw noViews(join, `They run on a hypercube, and the strategy is ${asked}.`);
    return undefined;
  }
  const inputs = run.inputsOf(join).length;
  if (
    isForced
      ? inputs > MOST_FUSED
      : run.shape === 'binary' || inputs < 3 || inputs > MOST_WEIGHED || !estimator.isMeasured(join)
  )
    return undefined;
  const flat = run.flattened(join);
  const rewritten = summarized(node, summed, run.multiJoin(flat, []), context.columns);
  if (!rewritten) return undefined;
  if (isForced) return rewritten.over(rewritten.views);

  const { processors } = budgetOf(join, context);
  const aggregating = (plan: Plan): number => {
    const estimate = estimator.of(plan);
    const each = estimate.stays
      ? NANOS.combine
      : estimate.retracts
        ? NANOS.send + NANOS.aggregate
        : NANOS.send + NANOS.expire + 2 * NANOS.aggregate;
    return (volumeOf(estimate).rows * (NANOS.emit + each)) / processors;
  };
  const tree = run.cheapest(join);
  const listed: Weighed = { nanos: tree.nanos + aggregating(tree.plan), estimate: tree.estimate };
  const means = multiMeans(rewritten.views, context);
  if (fitsIn(memoryLimit, listed) && CAUTION * leastTime(rewritten.views, means) > listed.nanos) return undefined;
  const { nanos, estimate } = chooseMultiScheme(rewritten.views, means);
  const viewed: Weighed = { nanos: nanos + aggregating(rewritten.views), estimate };
  if (betterOf(memoryLimit)(listed, { ...viewed, nanos: CAUTION * viewed.nanos }) === listed) return undefined;
  return rewritten.over({
    ...rewritten.views,
    reason: `views: ${priceOf(viewed)}; listing the matches: ${priceOf(listed)}`,
  });
}

function priceOf({ nanos, estimate }: Weighed): string {
  return `${formatNanos(nanos)} and ${formatBytes(estimate.stateBytes)}`;
}

/** The inner joins of one FROM, which have the same hints. */
class Run {
  /** Without one, the cost decides. */
  readonly shape?: 'flat' | 'binary';
  private readonly leaves = new Map<Plan, Tree>();

  constructor(
    private readonly root: Join,
    private readonly context: BuildContext,
  ) {
    const { hints, at } = root;
    const asked = askedOf(root, context);
    if (asked && !isMultiWay(asked) && hints?.shape === 'flat')
      throw new SqlError(
        'unsupported',
        `The ${asked} strategy joins two inputs at a time.`,
        at,
        'Remove the hint "flat", or use a hypercube or multistream.',
      );
    const isGuided = hints?.ordered || hints?.selectivity !== undefined;
    const isWeighed =
      !isGuided &&
      !hints?.stores &&
      context.estimator.isMeasured(root) &&
      (!asked || asked === 'multistream' || asked === 'micro_batch');
    const unweighed = asked && !isTwoWay(asked) ? 'flat' : 'binary';
    this.shape = hints?.shape ?? (isWeighed ? undefined : unweighed);
  }

  inputsOf(plan: Plan): Plan[] {
    const join = this.joinAt(plan);
    return join ? [join.left, join.right].flatMap((input) => this.inputsOf(input)) : [plan];
  }

  /** As if all the joins of a tree were one. */
  flattened(plan: Plan): Pick<Tree, 'parts' | 'conditions'> {
    const conditionsOf = (node: Plan): Expr[] => {
      const join = this.joinAt(node);
      return join ? [...conditionsOf(join.left), ...conditionsOf(join.right), ...join.conditions] : [];
    };
    return { parts: this.inputsOf(plan).map((input) => this.cheapest(input)), conditions: conditionsOf(plan) };
  }

  /** Its inputs are in the order written, which is that of their columns' ids. */
  multiJoin(
    { parts = [], conditions = [] }: Pick<Tree, 'parts' | 'conditions'>,
    outputs: readonly Column[],
  ): MultiJoin {
    const placeOf = (plan: Plan): number =>
      Math.min(
        ...nodesOf(plan)
          .flatMap((node) => (node.kind === 'scan' ? columnsOf(node) : []))
          .map(({ id }) => id),
        Number.MAX_SAFE_INTEGER,
      );
    const inputs = parts.map(({ plan }) => plan).sort((a, b) => placeOf(a) - placeOf(b));
    return { kind: 'multiJoin', inputs, conditions, outputs, hints: this.root.hints, at: this.root.at };
  }

  cheapest(plan: Plan): Tree {
    const join = this.joinAt(plan);
    if (!join) return this.leaf(plan);
    const count = this.inputsOf(plan).length;
    const fused = (what: Pick<Tree, 'parts' | 'conditions'>): Tree => ({
      ...what,
      ...UNPRICED,
      plan: this.multiJoin(what, columnsOf(plan)),
    });
    if (this.shape === 'flat' && count <= MOST_FUSED && (count > 2 || join === this.root))
      return fused(this.flattened(plan));

    const parts = [join.left, join.right].map((input) => this.cheapest(input));
    const rebuilt: Join = { ...join, left: parts[0].plan, right: parts[1].plan };
    const within = (node: Plan): Plan => (node === join ? rebuilt : mapInputs(node, within));
    const kept = { plan: within(plan), parts, conditions: join.conditions };
    if (this.shape || (count === 2 && join === this.root)) return { ...kept, ...UNPRICED };

    const apart = this.withParts(kept, this.priceOfTwo(rebuilt));
    const opened = (sides: readonly number[]): Pick<Tree, 'parts' | 'conditions'> => ({
      parts: parts.flatMap((part, side) => (sides.includes(side) && part.parts) || [part]),
      conditions: [
        ...parts.flatMap((part, side) => (sides.includes(side) && part.conditions) || []),
        ...join.conditions,
      ],
    });
    const openable = [0, 1].filter((side) => parts[side].parts);
    const ways = [...openable.map((side) => [side]), ...(openable.length === 2 ? [openable] : [])].map(opened);
    if (count > 2 && !ways.some((way) => way.parts?.length === count)) ways.push(this.flattened(plan));
    const chosen = ways
      .filter((way) => (way.parts?.length ?? 0) <= MOST_WEIGHED)
      .map(fused)
      .reduce((best, next) => this.better(best, next), apart);
    if (chosen === apart) return apart;
    const reason = `all at once: ${priceOf(chosen)}; with ${openable.length === 1 ? 'the join' : 'the joins'} before it apart: ${priceOf(apart)}`;
    return { ...chosen, plan: { ...(chosen.plan as MultiJoin), reason } };
  }

  private joinAt(plan: Plan): Join | undefined {
    const node = beneathPicks(plan);
    return isInner(node) && node.hints === this.root.hints ? node : undefined;
  }

  private leaf(plan: Plan): Tree {
    const tree = this.leaves.get(plan) ?? { plan: fuseJoins(plan, this.context), ...UNPRICED };
    this.leaves.set(plan, tree);
    return tree;
  }

  private better(best: Tree, candidate: Tree): Tree {
    const { memoryLimit } = this.context;
    const join = candidate.plan as MultiJoin;
    const means = multiMeans(join, this.context);
    const caution = best.plan.kind === 'multiJoin' || means.asked ? 1 : CAUTION;
    const least = this.withParts(candidate, { ...UNPRICED, nanos: leastTime(join, means) });
    if (fitsIn(memoryLimit, best) && caution * least.nanos > best.nanos) return best;
    const priced = this.withParts(candidate, chooseMultiScheme(join, means));
    return betterOf(memoryLimit)(best, { ...priced, nanos: caution * priced.nanos }) === best ? best : priced;
  }

  private withParts(tree: Omit<Tree, keyof Weighed>, own: Weighed): Tree {
    const { estimator } = this.context;
    const { processors } = budgetOf(this.root, this.context);
    const parts = tree.parts ?? [];
    const making = ({ plan, parts: joined }: Tree): number =>
      joined ? (volumeOf(estimator.of(plan)).rows * NANOS.emit) / processors : 0;
    return {
      ...tree,
      nanos: parts.reduce((sum, part) => sum + part.nanos + making(part), own.nanos),
      estimate: { stateBytes: parts.reduce((sum, part) => sum + part.estimate.stateBytes, own.estimate.stateBytes) },
    };
  }

  private priceOfTwo(join: Join): Weighed {
    const { context } = this;
    const { estimator, memoryLimit } = context;
    const [asked, budget] = [askedOf(join, context), budgetOf(join, context)];
    if (asked && !isTwoWay(asked)) {
      const atOnce = asMultiJoin(join, columnsOf(join));
      return chooseMultiScheme(atOnce, multiMeans(atOnce, context));
    }
    const model = estimator.modelOf(join);
    const work = pairWork(model);
    if (asked) {
      const { nanos, estimate } = chooseScheme(join, { estimator, budget, memoryLimit, asked });
      return { nanos: nanos - (work.rowsOut * NANOS.emit) / budget.processors, estimate };
    }
    const tested = work.tested * (join.conditions.some(callsUser) ? USER_TESTS : 1);
    const { nanos, load } = plainTime({ ...work, tested, rowsOut: 0 }, model.condition.nullsMatch.length > 0, budget);
    const stateBytes = [join.left, join.right].reduce(
      (sum, input, side) => sum + work.held[side] * (load?.stores[side] ?? 1) * widthOf(columnsOf(input)),
      0,
    );
    return { nanos, estimate: { stateBytes } };
  }
}
