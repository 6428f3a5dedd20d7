/** Packs the state of one worker's tasks for the next plan. The tasks are left as they are, in case that does not come about. */
import type { PhysicalPlan, RowMove, StateLabel, Swap } from '../../planner/physical/plan.js';
import { NO_ROWS } from '../batch/batch.js';
import { packForTransfer } from '../batch/packing.js';
import { encodeState } from '../checkpoint/encoding.js';
import type { TaskAddress } from '../exchange/wiring.js';
import { saveState } from '../memory/durable.js';
import type { Parcel, Share, Traffic } from '../messages/parcels.js';
import { createOperator } from '../operators/create.js';
import type { Operator, OperatorContext } from '../operators/operator.js';
import type { Movable } from '../state/movable.js';
import type { Task } from '../tasks/task.js';
import { dividedRows, type Edge } from './divide-rows.js';
import { divided } from './divide-state.js';

export interface Unloading extends Swap {
  readonly running: PhysicalPlan;
  readonly time: number;
  readonly salt: number;
  /** For operators that only serve the handover. */
  readonly context: OperatorContext;
  isLocal(task: TaskAddress): boolean;
}

export interface Unloaded {
  readonly parcels: Parcel[];
  readonly shares: Share[];
  readonly traffic: Traffic;
}

export function unload(tasks: readonly Task[], unloading: Unloading): Unloaded {
  const { states, rows } = unloading.handover;
  const unloaded: Unloaded = { parcels: [], shares: [], traffic: { moved: 0, stayed: 0 } };
  for (const task of tasks) {
    const isOwn = ({ from }: { from: { component: number } }): boolean => from.component === task.component.id;
    for (const move of states.filter(isOwn)) unloadState(task, move, unloading, unloaded);
    for (const move of rows.filter(isOwn)) unloadRows(task, move, unloading, unloaded);
  }
  return unloaded;
}

function unloadState(
  task: Task,
  { from, to }: Swap['handover']['states'][number],
  { plan, handover, context, isLocal }: Unloading,
  { parcels, shares, traffic }: Unloaded,
): void {
  const { operators, parallelism } = plan.components[to.component - 1];
  const spec = operators[to.operator];
  const source = task.operators[from.operator] as Operator & Movable;
  const fallback = task.index % parallelism;
  // The state of a user's aggregate is an object, which two operators must not share.
  const isShared =
    handover.kept.some(([, old]) => old === from.component) ||
    handover.states.filter((each) => each.from.component === from.component && each.from.operator === from.operator)
      .length > 1;
  for (const [index, ids] of divided(source.entries(), spec.state as StateLabel, parallelism, fallback).entries()) {
    if (ids.length === 0 && index !== fallback) continue;
    const address = { to: { component: to.component, task: index }, operator: to.operator };
    traffic[index === task.index ? 'stayed' : 'moved'] += ids.length;
    if (isLocal(address.to) && !isShared) {
      shares.push({ ...address, from: source, ids });
      continue;
    }
    const packed = createOperator(spec, context) as Operator & Movable;
    packed.adopt(source, ids);
    parcels.push({ ...address, chunks: encodeState(saveState(packed)) });
  }
}

function unloadRows(
  task: Task,
  move: RowMove,
  { running, plan, handover, time, salt, context }: Unloading,
  { parcels, traffic }: Unloaded,
): void {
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
  for (const [index, rows] of shares.entries()) {
    if (!rows) continue;
    traffic[index === task.index ? 'stayed' : 'moved'] += rows.size;
    parcels.push({
      to: { component: to.component.id, task: index },
      input: move.to.input,
      chunks: [packForTransfer(rows)],
    });
  }
}
