/**
 * Makes one plan of several, in which whatever they do alike is done once (Krämer, 2007, §13).
 *
 * Each component is cut into *steps*, which end where state is held. Steps that do the same to the same rows become one,
 * and steps that still only follow one another are put together again.
 */
import { digest, digestOf, essenceOf } from '../physical/labels.js';
import type { Component, ComponentInput, OperatorSpec, PhysicalPlan, Source } from '../physical/plan.js';

interface Step {
  /** Equal for steps of any plans that do the same to the same rows. */
  readonly key: string;
  readonly operators: readonly OperatorSpec[];
  /** The first step of a component has that, and the last steps of those that it reads. */
  readonly head?: { readonly component: Component; readonly senders: readonly (Step | undefined)[] };
  readonly before?: Step;
  followers: number;
  /** Another component reads it, or it gives a result. */
  isRead: boolean;
}

export function mergePlans(plans: readonly PhysicalPlan[], workers: number): PhysicalPlan {
  const sources = [...new Set(plans.flatMap((plan) => plan.sources))];
  const steps = new Map<string, Step>();
  const results = plans.map((plan) => addSteps(plan, sources, steps));
  const components: Component[] = [];
  const ids = new Map<Step | undefined, number>();
  for (const step of steps.values()) {
    const { head, before, operators } = step;
    const [id, earlier] = [components.length + 1, components[(ids.get(before) ?? 0) - 1]];
    const continues = before?.followers === 1 && !before.isRead;
    ids.set(step, continues ? earlier.id : id);
    if (continues) components[earlier.id - 1] = { ...earlier, operators: [...earlier.operators, ...operators] };
    else if (!head) components.push(following(earlier, id, operators, workers));
    else {
      const inputs = head.component.inputs.map((input, at) => ({ ...input, from: ids.get(head.senders[at]) ?? id }));
      const store = inputs.find(({ scheme }) => scheme === 'beside');
      const { shift } = store ? components[store.from - 1] : head.component;
      components.push({ ...head.component, id, inputs, operators, shift, estimate: undefined, box: undefined });
    }
  }
  const [{ batchSize, onError }] = plans;
  const outputs = results.map((step) => ids.get(step) as number);
  const companions = sources.map((source) => {
    const readers = plans.filter((plan) => plan.sources.includes(source));
    return [...sources.keys()].filter((other) => readers.every((plan) => plan.sources.includes(sources[other])));
  });
  return { ...NO_RESULT, sources, components, outputs, companions, batchSize, onError };
}

/** The keys of the steps that hold state. Plans gain by being merged if they have one in common. */
export function stateKeysOf(plan: PhysicalPlan): string[] {
  const steps = new Map<string, Step>();
  addSteps(plan, plan.sources, steps);
  return [...steps.values()].filter(({ operators }) => operators.some(holdsState)).map(({ key }) => key);
}

/** Equal for plans that give the same rows in the same way, whatever their columns are called. */
export function planKeyOf(plan: PhysicalPlan): string {
  return digest(addSteps(plan, plan.sources, new Map()).key, plan.kind, plan.columns.length);
}

const NO_RESULT = { kind: 'relation', columns: [], unshown: [], orderBy: [], warnings: [] } as const;

/** Gives the step that has the plan's result. */
function addSteps(plan: PhysicalPlan, sources: readonly Source[], steps: Map<string, Step>): Step {
  const lasts: Step[] = [];
  for (const given of plan.components) {
    const { feed, inputs, parallelism } = given;
    const source = feed?.kind === 'scan' ? plan.sources[feed.source] : undefined;
    const component = source ? ({ ...given, feed: { ...feed, source: sources.indexOf(source) } } as Component) : given;
    const senders: (Step | undefined)[] = inputs.map(({ from }) => lasts[from - 1]);
    const edges = inputs.map((input, at) => ({ ...input, from: senders[at]?.key }));
    let before: Step | undefined;
    for (const operators of stepsOf(given)) {
      const key = digestOf(
        (before?.key ?? essenceOf([{ ...feed, source: source?.name }, edges, parallelism])) + essenceOf(operators),
      );
      if (!steps.has(key)) {
        const head = before ? undefined : { component, senders };
        steps.set(key, { key, operators, head, before, followers: 0, isRead: false });
        if (before) before.followers++;
      }
      before = steps.get(key);
    }
    (before as Step).isRead = true;
    lasts.push(before as Step);
  }
  return lasts[lasts.length - 1];
}

/** Rows on a channel must be in order, so a step does not end while some start in the future. */
function stepsOf({ operators, inputs }: Component): OperatorSpec[][] {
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

/** Its tasks stay on the workers of those that they follow. */
function following(
  { id: from, parallelism, feed, shift }: Component,
  id: number,
  operators: readonly OperatorSpec[],
  workers: number,
): Component {
  const input: ComponentInput = { from, scheme: 'forward', keys: [], port: 0, text: 'forward' };
  return { id, parallelism, inputs: [input], operators, shift: feed ? workers - 1 : shift };
}
