/**
 * Makes one plan of several, in which whatever they do alike is done once (Krämer, 2007, §13). Equal steps become one,
 * and steps that still only follow one another are put together again.
 */
import type { Component, OperatorSpec, PhysicalPlan, Source } from '../physical/plan.js';
import { shiftBeside, stepsOf } from './steps.js';

interface Node {
  readonly operators: readonly OperatorSpec[];
  /** The first step of a component has that, and the last steps of those that it reads. */
  readonly head?: { readonly component: Component; readonly senders: readonly (Node | undefined)[] };
  readonly before?: Node;
  followers: number;
  /** Another component reads it, or it gives a result. */
  isRead: boolean;
}

export function mergePlans(plans: readonly PhysicalPlan[]): PhysicalPlan {
  const sources = [...new Set(plans.flatMap((plan) => plan.sources))];
  const nodes = new Map<string, Node>();
  const results = plans.map((plan) => addSteps(plan, sources, nodes));
  const components: Component[] = [];
  const ids = new Map<Node | undefined, number>();
  for (const node of nodes.values()) {
    const { head, before, operators } = node;
    const [id, earlier] = [components.length + 1, components[(ids.get(before) ?? 0) - 1]];
    const continues = before?.followers === 1 && !before.isRead;
    ids.set(node, continues ? earlier.id : id);
    if (continues) components[earlier.id - 1] = { ...earlier, operators: [...earlier.operators, ...operators] };
    else if (!head) {
      const input = { from: earlier.id, scheme: 'forward', keys: [], port: 0, text: 'forward' } as const;
      components.push({
        id,
        parallelism: earlier.parallelism,
        inputs: [input],
        operators,
        shift: shiftBeside(earlier),
      });
    } else {
      const inputs = head.component.inputs.map((input, at) => ({ ...input, from: ids.get(head.senders[at]) ?? id }));
      const store = inputs.find(({ scheme }) => scheme === 'beside');
      const { shift } = store ? components[store.from - 1] : head.component;
      components.push({ ...head.component, id, inputs, operators, shift, estimate: undefined, box: undefined });
    }
  }
  const [{ batchSize, onError }] = plans;
  const outputs = results.map((node) => ids.get(node) as number);
  const companions = sources.map((source) => {
    const readers = plans.filter((plan) => plan.sources.includes(source));
    return [...sources.keys()].filter((other) => readers.every((plan) => plan.sources.includes(sources[other])));
  });
  return { ...NO_RESULT, sources, components, outputs, companions, batchSize, onError };
}

const NO_RESULT = { kind: 'relation', columns: [], unshown: [], orderBy: [], warnings: [] } as const;

/** Gives the node that has the plan's result. */
function addSteps(plan: PhysicalPlan, sources: readonly Source[], nodes: Map<string, Node>): Node {
  const lasts: Node[] = [];
  for (const [index, steps] of stepsOf(plan).entries()) {
    const given = plan.components[index];
    const { feed } = given;
    const renumbered = feed?.kind === 'scan' ? { ...feed, source: sources.indexOf(plan.sources[feed.source]) } : feed;
    const head = {
      component: { ...given, feed: renumbered },
      senders: given.inputs.map(({ from }) => lasts[from - 1]),
    };
    let before: Node | undefined;
    for (const { key, operators } of steps) {
      if (!nodes.has(key)) {
        nodes.set(key, { operators, head: before ? undefined : head, before, followers: 0, isRead: false });
        if (before) before.followers++;
      }
      before = nodes.get(key);
    }
    (before as Node).isRead = true;
    lasts.push(before as Node);
  }
  return lasts[lasts.length - 1];
}
