/**
 * The methods that know nothing of a plan's state. The new plan runs beside the old on the same input, unpublished, until
 * all that it missed has left its windows. GPT does just that, and GMS and GHM give it a head start from retained input
 * (Yang, Krämer, Papadias and Seeger, 2007). GenMig spares it the rows that end before then (Krämer and others, 2006).
 */
import type { MigrationMethod } from '../logical/settings.js';
import type { Pause, Swap } from '../physical/migration-plan.js';
import type { Component, PhysicalPlan } from '../physical/plan.js';
import { draftsOf, numbered } from './drafts.js';
import { NO_HANDOVER } from './handover.js';
import { lookbackOf } from './lookback.js';

export function warmBeside(running: PhysicalPlan, target: PhysicalPlan, method: MigrationMethod, pause: Pause): Swap {
  const { time } = pause;
  const replays = method === 'gms' || method === 'ghm';
  const until = Math.max(time, (replays ? pause.retainedFrom : time) + lookbackOf(target).whole + 1);
  const warmed = (components: readonly Component[]): Swap['handover']['warmed'] => ({
    feeds: components.filter(({ feed }) => feed).map(({ id }) => id),
    replays,
  });
  if (time === -Infinity || (method === 'gms' && until === time))
    return { plan: target, handover: { ...NO_HANDOVER, warmed: warmed(target.components) } };

  const outgoing = draftsOf(running.components, 'outgoing');
  const warming = draftsOf(method === 'genmig' ? splitAt(target, until) : target.components, 'warming');
  const { components, idOf } = numbered([...warming, ...outgoing]);
  const transition = { method, target, since: time, until, catchesUp: replays ? 'too' : undefined } as const;
  return {
    plan: {
      ...running,
      batchSize: target.batchSize,
      retains: target.retains,
      knobs: target.knobs,
      components,
      transition,
    },
    handover: {
      ...NO_HANDOVER,
      kept: outgoing.map((draft, index) => [idOf(draft), index + 1]),
      warmed: warmed(components.filter(({ role }) => role === 'warming')),
    },
  };
}

/** Either the one plan or the other goes on alone. */
export function takingOver(plan: PhysicalPlan, role: 'warming' | 'outgoing'): Swap {
  const own = plan.components.filter((component) => component.role === role);
  const before = own[0].id - 1;
  const components = own.map((component) => ({
    ...component,
    id: component.id - before,
    inputs: component.inputs.map((input) => ({ ...input, from: input.from - before })),
    role: undefined,
  }));
  return {
    plan: (role === 'warming' && plan.transition?.target) || { ...plan, components, transition: undefined },
    handover: { ...NO_HANDOVER, kept: own.map(({ id }) => [id - before, id]) },
  };
}

/** The changes from `split` on follow from the result at the instant before. */
function splitAt(plan: PhysicalPlan, split: number): Component[] {
  const lookback = lookbackOf(plan);
  return plan.components.map((component) => ({
    ...component,
    operators: component.operators.map((operator, index) =>
      operator.kind === 'retime'
        ? { ...operator, timing: { ...operator.timing, neededAfter: split - 1 - lookback.after(component.id, index) } }
        : operator,
    ),
  }));
}
