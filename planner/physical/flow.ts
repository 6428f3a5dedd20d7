/** A component while it is being built, and the steps that every kind of operator builds it with. */
import type { Source } from '../logical/catalog.js';
import { type Column, type Expr, idsOf, transformExpr } from '../logical/expr.js';
import { type AggregateCall, ascending, type SortKey } from '../logical/plan.js';
import { isText } from '../logical/types.js';
import type { AggregateSpec, Component, ComponentInput, OperatorBody, Ordering, Scheme } from './plan.js';

/** What is known of the rows on an edge. It decides which operators are needed, and how cheap they can be. */
export interface Shape {
  /** `instant` rows never have a negative weight. */
  readonly ends: 'instant' | 'known' | 'never';
  readonly retracts: boolean;
  /** Rows may start after the watermark, and in any order. Only row-by-row operators accept that. */
  readonly early: boolean;
}

export const EVENTS: Shape = { ends: 'instant', retracts: false, early: false };
export const CHANGES: Shape = { ends: 'never', retracts: true, early: false };

export interface Flow extends Omit<Component, 'id'>, Shape {
  readonly columns: readonly Column[];
  /** Rows that agree on these columns are on the same task. */
  readonly partitionedBy?: readonly number[];
}

export function positionOf(flow: Pick<Flow, 'columns'>, column: Column): number {
  const position = flow.columns.findIndex(({ id }) => id === column.id);
  if (position < 0) throw new Error(`the planner lost column ${column.name}`);
  return position;
}

export function positionsOf(flow: Flow, columns: readonly Column[]): number[] {
  return columns.map((column) => positionOf(flow, column));
}

export function positional(flow: Pick<Flow, 'columns'>, expr: Expr): Expr {
  return transformExpr(expr, (node) =>
    node.kind === 'column' ? { ...node, id: positionOf(flow, node), name: '' } : node,
  );
}

export function orderingsOf(flow: Flow, keys: readonly SortKey[]): Ordering[] {
  return keys.map((key) => ({ ...key, column: positionOf(flow, key.column) }));
}

export function aggregateSpec(
  flow: Flow,
  { fn, column, args, distinct, filter, orderBy, parameter }: AggregateCall,
): AggregateSpec {
  return {
    fn,
    type: column.type,
    args: positionsOf(flow, args),
    distinct,
    filter: filter && positionOf(flow, filter),
    orderBy: orderingsOf(flow, orderBy),
    parameter,
  };
}

export function namesOf(columns: readonly Column[]): string {
  return columns.map(({ name }) => name).join(', ');
}

export function append(flow: Flow, body: OperatorBody, text: string | undefined, changed: Partial<Flow> = {}): Flow {
  const operator = { ...body, types: flow.columns.map(({ type }) => type), text };
  return { ...flow, operators: [...flow.operators, operator], ...changed };
}

export function inOrder(flow: Flow): Flow {
  return flow.early ? append(flow, { kind: 'hold' }, 'hold rows until they start', { early: false }) : flow;
}

export function asChanges(flow: Flow): Flow {
  return flow.ends === 'never'
    ? inOrder(flow)
    : append(inOrder(flow), { kind: 'expire' }, 'take rows back as they expire', CHANGES);
}

/** Where no order is asked for, numbers are compared before text, which mostly spares comparing that at all. */
export function netted(
  flow: Flow,
  orderBy: readonly SortKey[] = flow.columns.filter(({ type }) => !isText(type)).map(ascending),
): Flow {
  return append(inOrder(flow), { kind: 'net', orderBy: orderingsOf(flow, orderBy) }, 'net each instant');
}

/** Collects finished components. Equal ones are kept once, so a subplan that is used twice runs once. */
export class Graph {
  readonly components: Component[] = [];
  readonly sources: Source[] = [];
  private readonly ids = new Map<string, number>();

  constructor(readonly tasks: number) {}

  sourceIndex(source: Source): number {
    if (!this.sources.includes(source)) this.sources.push(source);
    return this.sources.indexOf(source);
  }

  seal(flow: Flow): number {
    const { parallelism, feed, inputs, operators, strategy } = inOrder(flow);
    const component = { parallelism, feed, inputs, operators, strategy };
    const key = JSON.stringify(component, (name, value) => (name === 'text' ? undefined : value));
    const id = this.ids.get(key) ?? this.components.push({ id: this.components.length + 1, ...component });
    this.ids.set(key, id);
    return id;
  }

  edge(flow: Flow, wanted: Scheme, keys: readonly Column[], port = 0): ComponentInput {
    const scheme = wanted === 'hash' && keys.length === 0 ? 'single' : wanted;
    const text = scheme === 'hash' ? `hash(${namesOf(keys)})` : scheme;
    return { from: this.seal(flow), scheme, keys: positionsOf(flow, keys), port, text };
  }

  /** Starts a component in which all rows with the same keys are on one task. */
  exchange(flow: Flow, keys: readonly Column[], tasks = this.tasks): Flow {
    const { columns, ends, retracts } = flow;
    const parallelism = keys.length === 0 ? 1 : tasks;
    const inputs = [this.edge(flow, 'hash', keys)];
    return {
      columns,
      ends,
      retracts,
      early: false,
      operators: [],
      inputs,
      parallelism,
      partitionedBy: keys.map(({ id }) => id),
    };
  }

  /** Deals a source's batches out to all tasks. Any other flow is left as it is. */
  dealt(flow: Flow): Flow {
    const { feed, columns, ends, retracts, early } = flow;
    if (feed?.kind !== 'scan' || this.tasks === 1 || retracts || early) return flow;
    const inputs = [this.edge(flow, 'round_robin', [])];
    return { columns, ends, retracts, early, operators: [], inputs, parallelism: this.tasks };
  }

  isPartitioned({ parallelism, partitionedBy }: Flow, keys: readonly Column[], tasks?: number): boolean {
    if (parallelism === 1) return keys.length === 0 || (tasks ?? this.tasks) === 1;
    const ids = idsOf(keys);
    return parallelism === (tasks ?? parallelism) && (partitionedBy?.every((id) => ids.has(id)) ?? false);
  }

  /** Like `exchange`, but stays in the same component where the rows are already placed so. */
  partitioned(flow: Flow, keys: readonly Column[], tasks?: number): Flow {
    return this.isPartitioned(flow, keys, tasks) ? inOrder(flow) : this.exchange(flow, keys, tasks);
  }

  /** Starts a single task that has a marker row as its second input. */
  withMarker(flow: Flow, from: 'always' | 'first' | 'span'): Flow {
    const gathered = this.exchange(flow, []);
    return { ...gathered, inputs: [...gathered.inputs, this.edge(markerFlow(from), 'single', [], 1)] };
  }
}

export function markerFlow(from: 'always' | 'first' | 'span'): Flow {
  const text = {
    always: 'one constant row',
    first: 'time of the first input row',
    span: 'times of the first and last input rows',
  }[from];
  return {
    feed: { kind: 'marker', from, text },
    inputs: [],
    operators: [],
    parallelism: 1,
    columns: [],
    ...CHANGES,
    retracts: false,
  };
}
