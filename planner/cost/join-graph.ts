/** A run of inner joins as a graph of its inputs, on which any tree of joins can be priced. */
import { conjuncts, type Expr, idsOf } from '../logical/expr.js';
import { isSingle, isWithin, membersOf } from '../logical/input-sets.js';
import { splitCondition } from '../logical/join-condition.js';
import { columnsOf, type Plan } from '../logical/plan.js';
import { inputsRead } from '../logical/ties.js';
import type { Estimator } from './estimator.js';
import { type Amount, joined } from './flows.js';
import { type Budget, plainTime, workOf } from './join-cost.js';
import { GUESSES, modelJoin } from './selectivity.js';

/** The inputs of a tree are the bits of `inputs`. Its `cost` covers all its joins, each with its best number of tasks. */
export interface Tree {
  readonly inputs: number;
  readonly amount: Amount;
  readonly cost: number;
  readonly parts?: readonly [Tree, Tree];
}

/** The conditions that read the same inputs. */
interface Edge {
  readonly inputs: number;
  readonly conditions: readonly Expr[];
  readonly selectivity: number;
  readonly candidates: number;
  readonly hasKeys: boolean;
}

/** The edges within a set of inputs: the logarithms of their shares, and how many there are. A join applies the difference. */
interface Applied {
  selectivity: number;
  candidates: number;
  ties: number;
  equalities: number;
}

/** Each input is a bit of a whole number. */
export const MOST_INPUTS = 30;

export class JoinGraph {
  readonly leaves: readonly Tree[];
  private readonly edges: readonly Edge[];
  private readonly applied = new Map<number, Applied>();

  constructor(
    inputs: readonly Plan[],
    conditions: readonly Expr[],
    estimator: Estimator,
    private readonly budget: Budget,
  ) {
    const estimates = inputs.map((input) => estimator.of(input));
    const ids = inputs.map((input) => idsOf(columnsOf(input)));
    this.leaves = estimates.map((amount, index) => ({ inputs: 1 << index, amount, cost: 0 }));
    const grouped = new Map<number, Expr[]>();
    for (const condition of conditions.flatMap(conjuncts)) {
      const bits = inputsRead(condition, ids) || (1 << inputs.length) - 1;
      grouped.set(bits, [...(grouped.get(bits) ?? []), condition]);
    }
    this.edges = [...grouped].map(([bits, own]): Edge => {
      const ends = membersOf(bits);
      if (ends.length !== 2)
        return { inputs: bits, conditions: own, selectivity: GUESSES.filter, candidates: 1, hasKeys: false };
      const condition = splitCondition(
        own,
        ends.map((end) => ids[end]),
      );
      const { selectivity, candidates } = modelJoin(
        condition,
        ends.map((end) => estimates[end]),
        estimator,
      );
      return { inputs: bits, conditions: own, selectivity, candidates, hasKeys: condition.nullsMatch.length > 0 };
    });
  }

  /** Whether a condition ties the two together. */
  areTied(left: number, right: number): boolean {
    return this.within(left | right).ties > this.within(left).ties + this.within(right).ties;
  }

  /** Those that can be tested for the first time when the two are joined. */
  conditionsOf(left: Tree, right: Tree): Expr[] {
    return this.edges.filter(({ inputs }) => isNew(inputs, left, right)).flatMap(({ conditions }) => conditions);
  }

  join(left: Tree, right: Tree): Tree {
    const both = this.within(left.inputs | right.inputs);
    const a = this.within(left.inputs);
    const b = this.within(right.inputs);
    const selectivity = Math.exp(both.selectivity - a.selectivity - b.selectivity);
    const candidates = Math.exp(both.candidates - a.candidates - b.candidates);
    const hasKeys = both.equalities > a.equalities + b.equalities;
    const work = workOf(left.amount, right.amount, selectivity, candidates, !hasKeys && candidates < 0.99);
    const least = plainTime(work, hasKeys, this.budget).nanos;
    const amount = joined(left.amount, right.amount, selectivity);
    return { inputs: left.inputs | right.inputs, amount, cost: left.cost + right.cost + least, parts: [left, right] };
  }

  /** A lone input has had no condition applied to it. */
  private within(inputs: number): Applied {
    let applied = this.applied.get(inputs);
    if (applied) return applied;
    applied = { selectivity: 0, candidates: 0, ties: 0, equalities: 0 };
    for (const edge of isSingle(inputs) ? [] : this.edges) {
      if (!isWithin(edge.inputs, inputs)) continue;
      applied.selectivity += Math.log(Math.max(edge.selectivity, Number.MIN_VALUE));
      applied.candidates += Math.log(Math.max(edge.candidates, Number.MIN_VALUE));
      applied.ties += Number(!isSingle(edge.inputs));
      applied.equalities += Number(edge.hasKeys);
    }
    this.applied.set(inputs, applied);
    return applied;
  }
}

function isNew(inputs: number, left: Tree, right: Tree): boolean {
  const isDone = (left.parts && isWithin(inputs, left.inputs)) || (right.parts && isWithin(inputs, right.inputs));
  return !isDone && isWithin(inputs, left.inputs | right.inputs);
}
