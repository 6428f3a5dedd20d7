/** Cuts a plan's components into *steps*, which end where state is held, and names each by all that leads up to it. */
import { digest, digestOf, essenceOf } from '../physical/labels.js';
import type { Component, OperatorSpec, PhysicalPlan } from '../physical/plan.js';

export interface Step {
  /** Equal for steps of any plans that do the same to the same rows. */
  readonly key: string;
  readonly operators: readonly OperatorSpec[];
  /** How many of its component's operators come up to its end. */
  readonly through: number;
}

const known = new WeakMap<PhysicalPlan, readonly Step[][]>();

/** For each component. */
export function stepsOf(plan: PhysicalPlan): readonly Step[][] {
  const steps = known.get(plan) ?? cutIntoSteps(plan);
  known.set(plan, steps);
  return steps;
}

function cutIntoSteps({ components, sources }: PhysicalPlan): Step[][] {
  const steps: Step[][] = [];
  for (const component of components) {
    const { feed, inputs, parallelism } = component;
    const edges = inputs.map((input) => ({ ...input, from: steps[input.from - 1]?.at(-1)?.key }));
    const source = feed?.kind === 'scan' ? sources[feed.source].name : undefined;
    const [only, another] = inputs;
    // Such a component was cut off from the one before, so that others could read that.
    const goesOn = only?.scheme === 'forward' && !another && components[only.from - 1].parallelism === parallelism;
    let [key, through] = [(goesOn && edges[0].from) || essenceOf([{ ...feed, source }, edges, parallelism]), 0];
    steps.push(
      runsOf(component).map((operators) => {
        [key, through] = [digestOf(key + essenceOf(operators)), through + operators.length];
        return { key, operators, through };
      }),
    );
  }
  return steps;
}

/** The keys of the steps that hold state. Plans gain by being merged if they have one in common. */
export function stateKeysOf(plan: PhysicalPlan): string[] {
  return stepsOf(plan)
    .flat()
    .flatMap(({ key, operators }) => (operators.some(holdsState) ? key : []));
}

/** Equal for plans that give the same rows in the same way, whatever their columns are called. */
export function planKeyOf(plan: PhysicalPlan): string {
  return digest(stepsOf(plan).flat().at(-1)?.key, plan.kind, plan.columns.length);
}

/** That of a component whose tasks are to be on the workers of this one's. */
export function shiftBeside({ feed, shift }: Pick<Component, 'feed' | 'shift'>): number | undefined {
  return feed ? -1 : shift;
}

/** Rows on a channel must be in order, so a step does not end while some start in the future. */
function runsOf({ operators, inputs }: Component): OperatorSpec[][] {
  if (inputs.some(({ scheme }) => scheme === 'next')) return [[...operators]];
  const steps: OperatorSpec[][] = [[]];
  let isEarly = false;
  for (const [at, operator] of operators.entries()) {
    steps[steps.length - 1].push(operator);
    if (operator.kind === 'retime') isEarly ||= operator.timing.start !== undefined;
    if (operator.kind === 'hold' || operator.kind === 'combine') isEarly = false;
    if (!isEarly && holdsState(operator) && at + 1 < operators.length) steps.push([]);
  }
  return steps;
}

function holdsState({ kind, state }: OperatorSpec): boolean {
  return state !== undefined || ['join', 'multiJoin', 'store', 'probe', 'fanOut'].includes(kind);
}
