/** A component while it is being built, and the steps that every kind of operator builds it with. */

import type { AggregateCall } from '../logical/aggregate-calls.js';
import { type Column, type Expr, transformExpr } from '../logical/expr.js';
import { ascending, type SortKey } from '../logical/sort-keys.js';
import { isText } from '../logical/types.js';
import { labelsAfter, type Origin, originOf } from './labels.js';
import type { AggregateSpec, Component, OperatorBody, Ordering, Routing, Volume } from './plan.js';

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

/** Of an inner join that stores all its inputs. */
export function joinedShape(inputs: readonly Shape[]): Shape {
  return {
    ends: inputs.every(({ ends }) => ends === 'never') ? 'never' : 'known',
    retracts: inputs.some(({ retracts }) => retracts),
    early: false,
  };
}

/** Its `estimate`, if it has one yet, is of its join alone. */
export interface Flow extends Omit<Component, 'id'>, Shape {
  readonly columns: readonly Column[];
  /** Rows that agree on these columns are on the same task. */
  readonly partitionedBy?: readonly number[];
  /** Which task that is, unless it is by their hash. */
  readonly placedWith?: Routing;
  readonly origin: Origin;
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
  const { origin, state } = labelsAfter(flow, body);
  const operator = { ...body, types: flow.columns.map(({ type }) => type), text, state };
  return { ...flow, origin, operators: [...flow.operators, operator], ...changed };
}

/** Notes what the flow is expected to give at this point. */
export function withVolume(flow: Flow, volume: Volume): Flow {
  const last = flow.operators.at(-1);
  if (last) return { ...flow, operators: flow.operators.with(-1, { ...last, volume }) };
  return { ...flow, feed: flow.feed && { ...flow.feed, volume } };
}

export function inOrder(flow: Flow): Flow {
  return flow.early ? append(flow, { kind: 'hold' }, 'hold rows until they start', { early: false }) : flow;
}

export function asChanges(flow: Flow, tellsEnds?: true): Flow {
  return flow.ends === 'never'
    ? inOrder(flow)
    : append(inOrder(flow), { kind: 'expire', tellsEnds }, 'take rows back as they expire', CHANGES);
}

/** Where no order is asked for, numbers are compared before text, which mostly spares comparing that at all. */
export function netted(
  flow: Flow,
  orderBy: readonly SortKey[] = flow.columns.filter(({ type }) => !isText(type)).map(ascending),
): Flow {
  return append(inOrder(flow), { kind: 'net', orderBy: orderingsOf(flow, orderBy) }, 'net each instant');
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
    origin: originOf(from),
    ...CHANGES,
    retracts: false,
  };
}
