/** A plan with its measured figures. The three ratios are Squall's (Vitorović and others, 2016). */

import { bringsRows } from '../../planner/physical/component-estimate.js';
import { operatorLines } from '../../planner/physical/explain.js';
import type { ComponentInput, PhysicalPlan } from '../../planner/physical/plan.js';
import { sum } from '../../planner/sum.js';
import type { Passage, TaskStats, WorkerStats } from '../../runtime/messages/messages.js';
import type { Noticing } from '../../runtime/operators/notices.js';
import type { ComponentStatus, PlanStatus } from '../client/types.js';

const IDLE_TASK: TaskStats = { rowsIn: 0, rowsOut: 0, rowsStored: 0, mostStored: 0, stateBytes: 0, busyMillis: 0 };

function ratio(part: number, whole: number): number | undefined {
  return whole > 0 ? Math.round((1000 * part) / whole) / 1000 : undefined;
}

export function planStatus({ components }: PhysicalPlan, workers: readonly WorkerStats[] = []): PlanStatus {
  const measured = new Map(
    workers.flatMap(({ tasks }) => tasks).map((each) => [`${each.component}/${each.task}`, each]),
  );
  const announced = workers.flatMap((worker) => worker.announced ?? []);
  const reports = components.map(({ id, parallelism }) =>
    Array.from({ length: parallelism }, (_, task) => measured.get(`${id}/${task}`)),
  );
  const total = (id: number, name: 'rowsIn' | 'rowsOut'): number => sum(reports[id - 1], (task) => task?.[name] ?? 0);

  const described = components.map((component): ComponentStatus => {
    const { id, parallelism, inputs, strategy, role, reasons, estimate, sharedWith } = component;
    const tasks = reports[id - 1].map((report) => (report ? figuresIn(report) : IDLE_TASK));
    // In a join of two, a side's rows may come by two edges, one to probe and one to be stored.
    const isFirstEdge = (input: ComponentInput): boolean =>
      bringsRows(input) && (input.port < 2 || component.operators[0]?.kind !== 'join');
    const delays = reports[id - 1].flatMap((report) => (report?.reached ? delayOf(report.reached, announced) : []));
    return {
      id,
      operators: operatorLines(component),
      parallelism,
      inputs: inputs.map(({ from, scheme }) => ({ from, scheme })),
      strategy,
      role,
      reasons,
      sharedWith,
      expected: estimate && {
        rowsIn: Math.round(estimate.rowsIn),
        rowsOut: Math.round(estimate.rowsOut),
        rowsStored: Math.round(estimate.rowsStored),
        stateBytes: Math.round(estimate.stateBytes),
        busyMillis: Math.round(estimate.busyMillis),
      },
      tasks,
      latencyMillis: delays.length > 0 ? ratio(Math.max(...delays), 1) : undefined,
      replicationFactor: ratio(
        total(id, 'rowsIn'),
        sum(inputs.filter(isFirstEdge), ({ from }) => total(from, 'rowsOut')),
      ),
      skewDegree: ratio(parallelism * Math.max(...tasks.map(({ rowsIn }) => rowsIn)), total(id, 'rowsIn')),
    };
  });
  const moved = sum(components, ({ id }) => total(id, 'rowsIn') + total(id, 'rowsOut'));
  const read = sum(components, ({ id, feed }) => (feed ? total(id, 'rowsIn') : 0));
  return {
    components: described,
    networkFactor: ratio(moved, read + (components.length > 0 ? total(components.length, 'rowsOut') : 0)),
  };
}

/** Without what only the server has a use for. */
function figuresIn(report: WorkerStats['tasks'][number] & Noticing): TaskStats {
  const {
    component: _component,
    task: _task,
    reached: _reached,
    settled: _settled,
    sidesStored: _sides,
    nextEnd: _nextEnd,
    notices: _notices,
    ...figures
  } = report;
  return figures;
}

/** How long after the sources a task reached its latest watermark. */
function delayOf([watermark, at]: Passage, announced: readonly Passage[]): number[] {
  const given = announced.find(([each]) => each >= watermark);
  return given ? [Math.max(0, at - given[1])] : [];
}
