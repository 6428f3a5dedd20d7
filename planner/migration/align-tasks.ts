/** Numbers a new join's tasks so that each is where most of its rows already are (Vitorović, 2023, §6.3). */

import { count } from '../count.js';
import type { Component, ComponentInput, PhysicalPlan, Routing } from '../physical/plan.js';
import { isStored } from './contents.js';

/** A stretch of a line from 0 to 1, over which some rows are spread evenly, and the tasks that have them. */
interface Stretch {
  readonly from: number;
  readonly to: number;
  readonly tasks: readonly number[];
}

export function aligned(running: PhysicalPlan, plan: PhysicalPlan): PhysicalPlan {
  const components = plan.components.map((component) => {
    const { inputs, operators, parallelism } = component;
    if (operators[0]?.kind !== 'join' || inputs.some(({ scheme }) => scheme === 'hash')) return component;
    const numbers = bestNumbers(overlapsOf(running, component), parallelism);
    const renumbered = ({ by, classes }: Routing): Routing => ({
      by,
      classes: classes.map((choices) => choices.map((tasks) => tasks.map((task) => numbers[task]))),
    });
    return {
      ...component,
      inputs: inputs.map((input) => ({ ...input, routing: input.routing && renumbered(input.routing) })),
    };
  });
  return { ...plan, components };
}

/** For each new task and each old one, the share of the rows that both have. */
function overlapsOf(running: PhysicalPlan, component: Component): number[][] {
  const overlaps = count(component.parallelism).map(() => count(component.parallelism).fill(0));
  const held = running.components.flatMap((each) => each.inputs.filter((input) => isStored(each, input)));
  for (const input of component.inputs.filter((each) => isStored(component, each))) {
    const before = held.find(({ contents }) => contents?.[0].name === input.contents?.[0].name);
    for (const [weight, olds, news] of before ? classPairs(before, input) : []) {
      for (const old of stretchesOf(olds)) {
        for (const fresh of stretchesOf(news)) {
          const shared = weight * Math.max(0, Math.min(old.to, fresh.to) - Math.max(old.from, fresh.from));
          for (const task of shared > 0 ? fresh.tasks : [])
            for (const other of old.tasks) if (other < component.parallelism) overlaps[task][other] += shared;
        }
      }
    }
  }
  return overlaps;
}

type Choices = Routing['classes'][number];

/** The old class and the new of each kind of row, and how common that kind is taken to be. */
function classPairs(
  { routing: old }: ComponentInput,
  { routing: fresh }: ComponentInput,
): [number, Choices, Choices][] {
  if (!old || !fresh) return [];
  const [before, after] = [old.by, fresh.by];
  if (!before && !after) return [[1, old.classes[0], fresh.classes[0]]];
  if (before?.kind !== 'range' || after?.kind !== 'range') return [];
  const classOf = (cuts: readonly number[], value: number): number => cuts.findLastIndex((cut) => cut <= value) + 1;
  const starts = [-Infinity, ...before.cuts, ...after.cuts];
  return starts.map((value) => [
    1 / starts.length,
    old.classes[classOf(before.cuts, value)],
    fresh.classes[classOf(after.cuts, value)],
  ]);
}

function stretchesOf(choices: Choices): Stretch[] {
  return choices.map((tasks, index) => ({ from: index / choices.length, to: (index + 1) / choices.length, tasks }));
}

/** The largest overlaps are served first. */
function bestNumbers(overlaps: readonly (readonly number[])[], tasks: number): number[] {
  const pairs = count(tasks).flatMap((task) => count(tasks).map((number) => ({ task, number })));
  const worth = ({ task, number }: (typeof pairs)[number]): number =>
    overlaps[task][number] + (task === number ? 1e-9 : 0);
  const numbers = count(tasks).fill(-1);
  for (const { task, number } of pairs.sort((a, b) => worth(b) - worth(a)))
    if (numbers[task] < 0 && !numbers.includes(number)) numbers[task] = number;
  return numbers;
}
