/**
 * Windows with one SLIDE, whose lengths differ by whole steps, lose a row at times that are whole steps apart. So the rows
 * that come at one step and would go at one step are a *pane*, which is summed up once for all of those windows.
 */

import { aggregateCall, isDecomposable, mergingOf } from '../logical/aggregate-calls.js';
import type { Columns } from '../logical/columns.js';
import type { Column } from '../logical/expr.js';
import { extend, keep, type Plan, type PlanOf, project } from '../logical/plan.js';
import { nextStep, ROW_START, shifted } from '../logical/time-windows.js';
import { BIGINT } from '../logical/types.js';

/** What a fan-out holds in the place of a window. */
export interface Held {
  readonly rows: Plan;
  /** A variant loses a row at this time plus its `length`. */
  readonly ownTime: Column;
  readonly length: number;
  readonly standsFor?: Column;
  /** What is left to do for each variant. */
  readonly rest: readonly Plan[];
}

/** `chain` begins with the window. */
export function heldInPanes(input: Plan, [window, ...rest]: readonly Plan[], columns: Columns): Held | undefined {
  if (window?.kind !== 'retime' || !window.endsInOrder || window.knob !== undefined) return undefined;
  const { step, ownTime, lasts } = window;
  if (!step || !ownTime || lasts === undefined) return undefined;
  const range = lasts - step.every + 1;
  const odd = range % step.every;
  if (range === odd) return undefined;

  const pane = columns.assign('pane', nextStep(shifted(ownTime, odd), step));
  const rows: Plan = {
    kind: 'retime',
    input: extend(input, [pane]),
    label: 'event at the next step',
    start: nextStep(ROW_START, step),
    end: 'instant',
    reach: step.every,
  };
  const held = { rows, ownTime: pane.column, length: range - odd, rest };
  return summed(held, columns) ?? held;
}

function summed(held: Held, columns: Columns): Held | undefined {
  const at = held.rest.findIndex(({ kind }) => kind !== 'project');
  const whole = held.rest[at];
  if (whole?.kind !== 'aggregate' || !whole.aggregates.every(isDecomposable)) return undefined;
  const projections = held.rest.slice(0, at) as PlanOf<'project'>[];
  const input = projections.reduce(
    (below, { assignments }) => project(below, [...assignments, keep(held.ownTime)]),
    held.rows,
  );
  const partials = whole.aggregates.map((each) => ({ ...each, column: columns.like(each.column) }));
  const count = aggregateCall(columns.create('rows', BIGINT), 'count');
  const keys = [...whole.keys, held.ownTime];
  const aggregates = whole.aggregates.map((each, index) => mergingOf(each, partials[index].column, true));
  return {
    ...held,
    rows: { kind: 'aggregate', input, keys, aggregates: [...partials, count], at: whole.at },
    standsFor: count.column,
    rest: [{ ...whole, aggregates }, ...held.rest.slice(at + 1)],
  };
}
