/** The strategies that change their own shape, by what their tasks hold. */
import { formatBytes, formatCount } from '../cost/figures.js';
import { cheapestGrid } from '../cost/join-cost.js';
import { bytesOf } from '../cost/state-bytes.js';
import { count } from '../count.js';
import { MAX_PARALLELISM } from '../logical/settings.js';
import type { Component, PhysicalPlan, Routing, SpecOf } from '../physical/plan.js';
import { gridOf, singly } from '../physical/schemes/scheme.js';
import { byEpochs, type Migration, movingState } from './methods.js';

/** A grid is left alone until it has this many rows, and unless another would spare a task this share of them. */
const [WARM_UP_ROWS, WORTHWHILE] = [1000, 0.08];
/** As shares of `task_memory`, and in polls (Lin and others, 2015, §5). */
const BICLIQUE = { high: 0.8, low: 0.3, target: 0.6, polls: 3 };

export interface Proposal {
  readonly migration: Migration;
  readonly reason: string;
}

interface Shape {
  readonly tasks: number;
  /** For each input, its one class. */
  readonly classes: readonly Routing['classes'][number][];
  readonly reason: string;
}

/** Whether it is for a Resizer, and not for the optimizer, to say how the plan's joins are spread. */
export function sizesItself({ components }: PhysicalPlan, taskMemory: number | undefined): boolean {
  return components.some(({ strategy }) => strategy === 'adaptive_grid' || (strategy === 'biclique' && taskMemory));
}

export class Resizer {
  /** For each side of each biclique, for how many polls it has been too full, or if negative too empty. */
  private readonly streaks = new Map<string, number>();

  /** `storedIn` gives the rows of each side that a component's tasks hold together. */
  poll(
    plan: PhysicalPlan,
    storedIn: (component: number) => readonly number[],
    taskMemory?: number,
  ): Proposal | undefined {
    for (const component of plan.components) {
      const [join] = component.operators;
      if (join?.kind !== 'join' || join.type !== 'inner' || join.method === 'lookup') continue;
      const rows = storedIn(component.id);
      const shape =
        component.strategy === 'adaptive_grid'
          ? gridFor(component, join, rows, taskMemory)
          : component.strategy === 'biclique' && taskMemory && this.bicliqueFor(component, join, rows, taskMemory);
      if (!shape) continue;
      this.streaks.clear();
      const inputs = component.inputs.map((input, port) => ({ ...input, routing: { classes: [shape.classes[port]] } }));
      const changed = { ...component, inputs, parallelism: shape.tasks, reasons: [shape.reason], estimate: undefined };
      const target = { ...plan, components: plan.components.with(component.id - 1, changed) };
      const migration =
        component.strategy === 'adaptive_grid'
          ? byEpochs(plan, target, component.id, rows[0] + rows[1])
          : movingState(plan, target);
      return { migration, reason: shape.reason };
    }
    return undefined;
  }

  private bicliqueFor(
    component: Component,
    join: SpecOf<'join'>,
    rows: readonly number[],
    capacity: number,
  ): Shape | undefined {
    if (component.parallelism === 1) return undefined;
    const units = choicesOf(component).slice(2);
    const loads = units.map((tasks, side) => (rows[side] * bytesOf(join.sides[side].types)) / (tasks * capacity));
    const wanted = units.map((tasks, side) => {
      const key = `${component.id}/${side}`;
      const sign = loads[side] > BICLIQUE.high ? 1 : loads[side] < BICLIQUE.low ? -1 : 0;
      const before = this.streaks.get(key) ?? 0;
      const streak = Math.sign(before) === sign ? before + sign : sign;
      this.streaks.set(key, streak);
      if (Math.abs(streak) < BICLIQUE.polls) return tasks;
      return Math.max(1, tasks + Math.ceil((loads[side] / BICLIQUE.target - 1) * tasks));
    });
    const fits = Math.min(1, MAX_PARALLELISM / (wanted[0] + wanted[1] + 1));
    const [lefts, rights] = wanted.map((tasks) => Math.max(1, Math.floor(tasks * fits)));
    if (lefts === units[0] && rights === units[1]) return undefined;
    const sides = [count(lefts), count(rights, lefts)];
    const full = loads.map((load) => `${Math.round(100 * load)}%`).join(' and ');
    return {
      tasks: lefts + rights,
      classes: [[sides[1]], [sides[0]], ...sides.map(singly)],
      reason: `The biclique's ${units.join(' + ')} tasks were ${full} full, so it has ${lefts} + ${rights}.`,
    };
  }
}

/** Tasks that are more than half full are each split into four (Elseidy and others, 2014, §4.2). */
function gridFor(
  component: Component,
  join: SpecOf<'join'>,
  stored: readonly number[],
  capacity = Infinity,
): Shape | undefined {
  const now = choicesOf(component);
  const rows = stored.map((copies, side) => copies / now[1 - side]);
  const bytes = rows.map((each, side) => each * bytesOf(join.sides[side].types));
  const loadOf = ([lines, columns]: readonly number[]): number => bytes[0] / lines + bytes[1] / columns;
  const bestOn = (tasks: number): number[] => cheapestGrid(bytes[0], bytes[1], 0, tasks);
  let tasks = component.parallelism;
  while (loadOf(bestOn(tasks)) > capacity / 2 && tasks < MAX_PARALLELISM) tasks = Math.min(MAX_PARALLELISM, 4 * tasks);
  const shape = bestOn(tasks);
  const isWorthwhile = rows[0] + rows[1] >= WARM_UP_ROWS && loadOf(shape) < (1 - WORTHWHILE) * loadOf(now);
  if (tasks === component.parallelism && !isWorthwhile) return undefined;
  return {
    tasks,
    classes: gridOf(count(tasks), shape),
    reason: `For ${rows.map(formatCount).join(' and ')} rows, a task of a ${shape.join(' × ')} grid holds ${formatBytes(loadOf(shape))}, where one of the ${now.join(' × ')} grid held ${formatBytes(loadOf(now))}.`,
  };
}

function choicesOf({ inputs }: Component): number[] {
  return inputs.map(({ routing }) => routing?.classes[0].length ?? 1);
}
