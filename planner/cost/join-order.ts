/**
 * Chooses the order of each run of inner joins, as Squall does (Vitorović, 2023, §3): by dynamic programming over sets
 * of inputs, in which each join is priced at the number of tasks that suits it best. Trees may be bushy.
 */
import { mapInputs, outerColumns, type Plan, type PlanOf } from '../logical/plan.js';
import { flatten, isInner } from '../logical/rewrites/order-joins.js';
import { type Estimator, sourcesOf } from './estimator.js';
import { formatNanos } from './figures.js';
import type { Budget } from './join-cost.js';
import { JoinGraph, MOST_INPUTS, type Tree } from './join-graph.js';

type Join = PlanOf<'join'>;

/** The search takes three times as long for each further input. */
const MOST_SEARCHED = 12;
/** Estimates are too rough to leave the written order for less. */
const WORTHWHILE = 0.9;

export function searchOrders(plan: Plan, estimator: Estimator, budgetFor: (join: Join) => Budget): Plan {
  const recurse = (input: Plan): Plan => searchOrders(input, estimator, budgetFor);
  if (!isInner(plan) || plan.hints?.ordered || plan.hints?.selectivity) return mapInputs(plan, recurse);
  const { inputs: written, joins } = flatten(plan);
  const isSearchable = written.length > 2 && written.length <= MOST_INPUTS && outerColumns(plan).length === 0;
  if (!isSearchable || !estimator.isMeasured(plan)) return mapInputs(plan, recurse);

  const inputs = written.map(recurse);
  const graph = new JoinGraph(
    inputs,
    joins.flatMap(({ conditions }) => conditions),
    estimator,
    budgetFor(plan),
  );
  let next = 0;
  const treeOf = (node: Plan): Tree =>
    joins.includes(node as Join)
      ? graph.join(treeOf((node as Join).left), treeOf((node as Join).right))
      : graph.leaves[next++];
  const given = treeOf(plan);
  const isExhaustive = inputs.length <= MOST_SEARCHED;
  const found = isExhaustive ? cheapestTrees(graph) : [greedyTree(graph)];
  const chosen = found[0].cost < WORTHWHILE * given.cost ? found[0] : given;

  const inputOf = ({ inputs: bit }: Tree): Plan => inputs[Math.log2(bit)];
  const build = (tree: Tree): Plan =>
    tree.parts
      ? {
          ...plan,
          left: build(tree.parts[0]),
          right: build(tree.parts[1]),
          conditions: graph.conditionsOf(...tree.parts),
        }
      : inputOf(tree);
  const name = (tree: Tree, isTop = true): string => {
    if (!tree.parts)
      return (
        sourcesOf(inputOf(tree))
          .map((source) => source.name)
          .join('+') || 'values'
      );
    const text = tree.parts.map((part) => name(part, false)).join(' × ');
    return isTop ? text : `(${text})`;
  };
  const priced = (tree: Tree): string => `${name(tree)}, ${formatNanos(tree.cost)}`;
  const runnerUp = found.find((tree) => shapeOf(tree) !== shapeOf(chosen));
  const reason = [
    `order${isExhaustive ? '' : ' (greedy)'}: ${priced(chosen)}`,
    ...(runnerUp ? [`next: ${priced(runnerUp)}`] : []),
    ...(chosen === given ? [] : [`as written: ${formatNanos(given.cost)}`]),
  ].join('; ');
  return { ...(build(chosen) as Join), reason };
}

/** The best tree for each way of making the last join, cheapest first. */
function cheapestTrees(graph: JoinGraph): Tree[] {
  const all = (1 << graph.leaves.length) - 1;
  const best = Array<Tree | undefined>(all + 1);
  for (const leaf of graph.leaves) best[leaf.inputs] = leaf;
  const complete: Tree[] = [];
  for (let set = 3; set <= all; set++) {
    const lowest = set & -set;
    for (let part = (set - 1) & set; part > 0; part = (part - 1) & set) {
      const left = best[part];
      const right = best[set ^ part];
      if (!(part & lowest) || !left || !right) continue;
      const isHopeless = set !== all && left.cost + right.cost >= (best[set]?.cost ?? Infinity);
      if (isHopeless || !graph.areTied(part, set ^ part)) continue;
      const tree = graph.join(left, right);
      if (tree.cost < (best[set]?.cost ?? Infinity)) best[set] = tree;
      if (set === all) complete.push(tree);
    }
  }
  // Where no conditions tie all the inputs together, there has to be a cross join.
  return complete.length > 0 ? complete.sort((a, b) => a.cost - b.cost) : [greedyTree(graph)];
}

/** Joins whichever two trees that adds least to, until one is left. */
function greedyTree(graph: JoinGraph): Tree {
  let trees = graph.leaves;
  while (trees.length > 1) {
    const pairs = trees.flatMap((left, index) => trees.slice(index + 1).map((right) => [left, right] as const));
    const tied = pairs.filter(([left, right]) => graph.areTied(left.inputs, right.inputs));
    const [{ tree }] = (tied.length > 0 ? tied : pairs)
      .map(([left, right]) => ({ tree: graph.join(left, right), before: left.cost + right.cost }))
      .sort((a, b) => a.tree.cost - a.before - (b.tree.cost - b.before));
    trees = [...trees.filter(({ inputs }) => !(inputs & tree.inputs)), tree];
  }
  return trees[0];
}

/** Equal for trees that differ only in left and right. */
function shapeOf({ inputs, parts }: Tree): string {
  return parts ? `(${parts.map(shapeOf).sort()})` : String(inputs);
}
