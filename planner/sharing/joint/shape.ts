/** A query's joins, in names that other queries have too, so that they can be planned together. */
import type { Estimator } from '../../cost/estimator.js';
import { volumeOf } from '../../cost/flows.js';
import { type Column, columnsIn, type Expr, isCall } from '../../logical/expr.js';
import { columnsOf, columnsRead, inputsOf, nodesOf, type Plan, type PlanOf } from '../../logical/plan.js';
import { isConstant, isEvents } from '../../logical/properties.js';
import { pruneColumns } from '../../logical/rewrites/prune-columns.js';
import { digest } from '../../physical/labels.js';
import { widthOf } from '../../physical/multi-way/local-work.js';

/** Each has up to 120 probe orders. */
const MOST_LEAVES = 6;
const DESCRIPTIVE = new Set(['name', 'label', 'warning', 'ordinal']);

/** An input of the joins: a window or a table, with its filters. */
export interface Leaf {
  /** Equal for leaves of any queries that have the same rows. */
  readonly key: string;
  readonly name: string;
  readonly plan: Plan;
  readonly isConstant: boolean;
  /** Like every amount here, for each millisecond of event time. */
  readonly rows: number;
  readonly held: number;
  /** By their keys, which start with the leaf's. */
  readonly attributes: ReadonlyMap<string, Column>;
}

export interface Attribute {
  readonly leaf: number;
  readonly key: string;
}

export interface JoinShape {
  readonly leaves: readonly Leaf[];
  /** Attributes that must be equal, each of another leaf, in the order of their keys. */
  readonly equalities: readonly (readonly Attribute[])[];
  /** The other conditions, which are tested last. */
  readonly residual: readonly Expr[];
  /** What those and the rest of the query read. */
  readonly needed: readonly Attribute[];
  /** The results of joining a set of leaves in which the row of `first` comes last. */
  startedBy(first: number, set: number): number;
}

export function bytesOfRow({ attributes }: Leaf, keys: Iterable<string>): number {
  return widthOf([...keys].map((key) => attributes.get(key) as Column));
}

/** For a plan whose columns have not been pruned. Gives nothing unless its joins are one run, tied by equal columns. */
export function joinShapeOf(root: Plan, estimator: Estimator): JoinShape | undefined {
  const joins = nodesOf(root).filter((node) => node.kind === 'join');
  const run = joins.length > 0 ? runOf(joins[0]) : undefined;
  if (!run || run.inputs.length !== joins.length + 1 || run.inputs.length > MOST_LEAVES) return undefined;
  const leaves = run.inputs.flatMap((plan) => leafOf(plan, estimator) ?? []);
  if (new Set(leaves.map(({ key }) => key)).size < run.inputs.length) return undefined;
  const attributes = new Map(
    leaves.flatMap((own, leaf) => [...own.attributes].map(([key, { id }]) => [id, { leaf, key }] as const)),
  );
  const tied = (condition: Expr): Attribute[] =>
    isCall(condition, 'eq')
      ? condition.args.flatMap((arg) => (arg.kind === 'column' && attributes.get(arg.id)) || [])
      : [];
  const equalities = classesOf(run.conditions.map(tied).filter(({ length }) => length === 2));
  if (equalities.some((own) => new Set(own.map(({ leaf }) => leaf)).size < own.length)) return undefined;
  if (classesOf(equalities.map((own) => own.map(({ leaf }) => leaves[leaf])))[0]?.length !== leaves.length)
    return undefined;

  const residual = run.conditions.filter((condition) => tied(condition).length < 2);
  const read = [...readAbove(pruneColumns(root)), ...residual.flatMap(columnsIn)];
  const needed = [...new Set(read.flatMap(({ id }) => attributes.get(id) ?? []))];
  const conditions = run.conditions.filter((condition) => !residual.includes(condition));
  const model = estimator.multiModelOf({ kind: 'multiJoin', inputs: run.inputs, conditions, outputs: [], at: 0 });
  const areConstant = leaves.every((leaf) => leaf.isConstant);
  const startedBy = (first: number, set: number): number =>
    (areConstant ? volumeOf(model.amountOf(set)).rows : model.startedBy(first, set)) / estimator.horizon;
  return { leaves, equalities, residual, needed, startedBy };
}

function runOf(plan: Plan): { inputs: Plan[]; conditions: Expr[] } {
  if (plan.kind !== 'join' || plan.type !== 'inner') return { inputs: [plan], conditions: [] };
  const sides = [plan.left, plan.right].map(runOf);
  return {
    inputs: sides.flatMap(({ inputs }) => inputs),
    conditions: [...sides.flatMap(({ conditions }) => conditions), ...plan.conditions],
  };
}

function leafOf(plan: Plan, estimator: Estimator): Leaf | undefined {
  const nodes = nodesOf(plan);
  if (isEvents(plan) || nodes.some(({ kind }) => !['filter', 'retime', 'lastRows', 'scan'].includes(kind)))
    return undefined;
  const { source, fields } = nodes[nodes.length - 1] as PlanOf<'scan'>;
  const fieldOf = new Map(fields.map(({ column, field }) => [column.id, field]));
  const key = digest(
    source.name,
    JSON.stringify(plan, (name, value) => {
      if (DESCRIPTIVE.has(name) || name === 'source') return undefined;
      return name === 'id' ? fieldOf.get(value) : value;
    }),
  );
  const { rows, held } = volumeOf(estimator.of(plan));
  const attributes = new Map(fields.map(({ column, field }) => [`${key}/${field}`, column]));
  return {
    key,
    name: source.name,
    plan,
    isConstant: isConstant(plan),
    rows: rows / estimator.horizon,
    held,
    attributes,
  };
}

/** The columns of the joins that the rest of a pruned plan reads. */
function readAbove(root: Plan): readonly Column[] {
  const nodes = nodesOf(root);
  const join = nodes.find(({ kind }) => kind === 'join') as Plan;
  const parent = nodes.find((node) => inputsOf(node).includes(join));
  return parent?.kind === 'project' ? columnsRead(parent) : columnsOf(join);
}

/** Joins the lists that have an item in common. */
export function classesOf<Item extends { readonly key: string }>(lists: readonly (readonly Item[])[]): Item[][] {
  let classes: Item[][] = [];
  for (const list of lists) {
    const isMet = (own: readonly Item[]): boolean => own.some((item) => list.some(({ key }) => key === item.key));
    const met = [...list, ...classes.filter(isMet).flat()];
    const united = [...new Map(met.map((item) => [item.key, item])).values()].sort((a, b) => (a.key < b.key ? -1 : 1));
    classes = [...classes.filter((own) => !isMet(own)), united];
  }
  return classes;
}
