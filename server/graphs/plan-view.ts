/** A graph's plan as one of its queries sees it. */
import type { Component, PhysicalPlan } from '../../planner/physical/plan.js';
import { componentsFor, keepingOutputs } from '../../planner/sharing/amend-plan.js';
import type { Graph } from './graph.js';
import type { Member } from './member.js';

const NAMES_SHOWN = 10;

type Others = NonNullable<Component['sharedWith']>;

const users = new WeakMap<PhysicalPlan, Map<number, number[]>>();

export function outputsUsing(plan: PhysicalPlan, component: number): readonly number[] {
  let outputs = users.get(plan);
  if (!outputs) {
    outputs = new Map(plan.components.map(({ id }): [number, number[]] => [id, []]));
    for (const output of (plan.outputs ?? [0]).keys())
      for (const id of componentsFor(plan, output)) outputs.get(id)?.push(output);
    users.set(plan, outputs);
  }
  return outputs.get(component) ?? [];
}

/** The components that it uses, each with the others that do, and their ids in the graph. */
export function viewOfPlan(graph: Graph, member: Member): { plan: PhysicalPlan; components: readonly number[] } {
  const { plan } = graph;
  const { place, result } = member;
  const ids = componentsFor(plan, place.output);
  if (graph.owner) return { plan, components: ids };
  const own = plan.outputs ? keepingOutputs(plan, new Set([place.output])).plan.components : plan.components;
  const components = own.map((component, index) => {
    const others = othersThan(member, graph, plan.outputs ? outputsUsing(plan, ids[index]) : [place.output]);
    return { ...component, sharedWith: others.queries > 0 ? others : undefined };
  });
  return {
    plan: { ...(plan.outputs ? result.plan : plan), columns: result.plan.columns, components },
    components: ids,
  };
}

export function othersThan(
  member: Member,
  { members }: Graph,
  outputs: readonly number[] = [...members.wanted.keys()],
): Others {
  const names: string[] = [];
  for (const other of members.among(outputs)) if (other !== member && names.push(other.name) === NAMES_SHOWN) break;
  return { queries: outputs.reduce((sum, output) => sum + members.countAt(output), -1), names };
}
