/**
 * Changes the shape of a grid without holding its results up (Elseidy and others, 2014, §4.3).
 *
 * Rows of the new epoch are stored by the new grid alone, but probe the old one too. Each row of the old epoch is in one
 * of the two at any instant, and so meets each new row once. It can therefore move at leisure, and probes nothing when it
 * does. The old rows go a slice at a time, with the query running in between.
 */
import type { Swap, Transition } from '../physical/migration-plan.js';
import type { Component, PhysicalPlan } from '../physical/plan.js';
import { UNCHANGED } from './contents.js';
import { keepingAll, NO_HANDOVER } from './handover.js';

const [ROWS_PER_SLICE, MOST_SLICES] = [16_384, 64];

/** `target` differs from `running` in the component `grid` alone, whose tasks hold so many `rows`. */
export function newEpoch(running: PhysicalPlan, target: PhysicalPlan, grid: number, rows: number, time: number): Swap {
  const shifted = (id: number): number => (id >= grid ? id + 1 : id);
  const renumbered = target.components.map(
    (component): Component => ({
      ...component,
      id: shifted(component.id),
      role: component.id === grid ? 'incoming' : undefined,
      inputs: component.inputs.flatMap((input) => [
        ...(input.from === grid ? [input] : []),
        { ...input, from: shifted(input.from) },
      ]),
    }),
  );
  const old: Component = { ...running.components[grid - 1], role: 'outgoing', onlyProbes: true };
  const next = { index: 0, of: Math.min(MOST_SLICES, Math.ceil((rows + 1) / ROWS_PER_SLICE)) };
  const transition: Transition = { method: 'epochs', target, since: time, until: time, next };
  return {
    plan: { ...running, components: renumbered.toSpliced(grid - 1, 0, old), transition },
    handover: { ...NO_HANDOVER, kept: running.components.map(({ id }) => [id === grid ? id : shifted(id), id]) },
  };
}

/** Moves one slice, or once they have all gone, drops the old grid. */
export function nextSlice(plan: PhysicalPlan): Swap {
  const transition = plan.transition as Required<Transition>;
  const { target, next: slice } = transition;
  const grid = plan.components.findIndex(({ role }) => role === 'outgoing') + 1;
  if (slice.index === slice.of)
    return {
      plan: target,
      handover: { ...NO_HANDOVER, kept: target.components.map(({ id }) => [id, id >= grid ? id + 1 : id]) },
    };
  const rows = [0, 1].map((input) => ({
    from: { component: grid, input },
    to: { component: grid + 1, input },
    derive: UNCHANGED,
    slice,
  }));
  return {
    plan: { ...plan, transition: { ...transition, next: { ...slice, index: slice.index + 1 } } },
    handover: { ...keepingAll(plan), rows },
  };
}
