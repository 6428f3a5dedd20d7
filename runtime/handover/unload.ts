/** Writes out the state of one worker's tasks for the next plan. The tasks are left as they are, in case that does not come about. */

import type { Expr, PhysicalPlan, RowMove, SqlType, StateMove, Swap } from '../../planner/physical/plan.js';
import { Batch, NO_ROWS } from '../batch/batch.js';
import { nulls, storageOf } from '../batch/column.js';
import { concat } from '../batch/merging.js';
import { packForTransfer } from '../batch/packing.js';
import type { TaskAddress } from '../exchange/wiring.js';
import { sizeOf } from '../memory/durable.js';
import type { Parcel, Traffic } from '../messages/parcels.js';
import { createOperator } from '../operators/create.js';
import type { Operator, OperatorContext } from '../operators/operator.js';
import { type Entries, namesByPosition, type Piece, type Savable, slicesOf } from '../state/savepoint.js';
import type { Task } from '../tasks/task.js';
import { dividedRows, type Edge } from './divide-rows.js';
import { divided } from './divide-state.js';

export interface Unloading extends Swap {
  readonly running: PhysicalPlan;
  readonly time: number;
  readonly salt: number;
  /** For operators that only serve the handover. */
  readonly context: OperatorContext;
  readonly traffic: Traffic;
}

/** A piece of the savepoint that one of the handover's `states` moves, or the rows of a join. */
export type Unloaded = { readonly to: TaskAddress; readonly move: number; readonly piece: Piece } | Parcel;

/** Gives a few megabytes at a time. */
export function* unload(tasks: readonly Task[], unloading: Unloading): Generator<Unloaded[]> {
  const { states, rows } = unloading.handover;
  for (const task of tasks) {
    const isOwn = ({ from }: { from: { component: number } }): boolean => from.component === task.component.id;
    for (const [number, move] of states.entries()) if (isOwn(move)) yield* unloadState(task, move, number, unloading);
    for (const move of rows.filter(isOwn)) yield unloadRows(task, move, unloading);
  }
}

function* unloadState(
  task: Task,
  { from, to, names, conditions = [] }: StateMove,
  move: number,
  { plan, traffic, context }: Unloading,
): Generator<Unloaded[]> {
  const { operators, parallelism } = plan.components[to.component - 1];
  const spec = operators[to.operator];
  const source = task.operators[from.operator] as Operator & Savable;
  const write = source.writer(names?.from ?? namesByPosition(spec));
  const entries = source.entries();
  const valuesOf: typeof entries.valuesOf = (column) =>
    entries.valuesOf(names ? names.from.columns.indexOf(names.to.columns[column]) : column);
  const fallback = task.index % parallelism;
  const wanted = sieveOf(entries, conditions, task.component.operators[from.operator].types, context);
  for (const slice of slicesOf(entries.ids, sizeOf(source).stateBytes))
    yield divided({ ids: wanted(slice), valuesOf }, spec.state ?? {}, parallelism, fallback).flatMap((ids, index) => {
      traffic[index === task.index ? 'stayed' : 'moved'] += ids.length;
      // Some state belongs to no entry.
      if (ids.length === 0 && index !== fallback) return [];
      return { to: { component: to.component, task: index }, move, piece: write(ids) };
    });
}

/** Gives those of some entries that meet the conditions. */
function sieveOf(
  { valuesOf }: Entries,
  conditions: readonly Expr[],
  types: readonly SqlType[],
  context: OperatorContext,
): (ids: Int32Array) => Int32Array {
  if (conditions.length === 0) return (ids) => ids;
  const calculate = createOperator({ kind: 'calculate', conditions, types }, context);
  return (ids) => {
    const { length } = ids;
    const columns = types.map((type, at) => valuesOf(at)?.gather(ids, length) ?? nulls(storageOf(type), length));
    // Each row has its entry's number in place of a time.
    const rows = new Batch(length, Float64Array.from(ids), 'never', 'once', columns);
    const { size, start } = concat([...calculate.accept([rows], -Infinity)]);
    return Int32Array.from(start.subarray(0, size));
  };
}

function unloadRows(
  task: Task,
  move: RowMove,
  { running, plan, handover, time, salt, context, traffic }: Unloading,
): Parcel[] {
  const edgeOf = ({ components }: PhysicalPlan, { component, input }: RowMove['to']): Edge => ({
    component: components[component - 1],
    input: components[component - 1].inputs[input],
  });
  const [from, to] = [edgeOf(running, move.from), edgeOf(plan, move.to)];
  const calculate = createOperator(move.derive, context);
  const shares = dividedRows(task.rowsAt(from.input.port, time, move.slice), {
    from,
    to,
    task: task.index,
    derive: (rows) => [...calculate.accept([rows], time)][0] ?? NO_ROWS,
    salt,
    isRejoined: handover.rebuilding.includes(to.component.id),
  });
  return shares.flatMap((rows, index) => {
    if (!rows) return [];
    traffic[index === task.index ? 'stayed' : 'moved'] += rows.size;
    return { to: { component: to.component.id, task: index }, input: move.to.input, chunks: [packForTransfer(rows)] };
  });
}
