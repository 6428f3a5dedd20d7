/** Components that name one another directly, so that those of several plans can be put together and numbered afresh. */
import type { Component, ComponentInput, OperatorSpec } from '../physical/plan.js';

export interface DraftInput extends Omit<ComponentInput, 'from' | 'contents'> {
  from: Draft;
  contents?: ComponentInput['contents'];
}

export interface Draft extends Omit<Component, 'id' | 'inputs' | 'role' | 'operators'> {
  readonly inputs: DraftInput[];
  operators: readonly OperatorSpec[];
  role?: Component['role'];
}

/** In the order given. */
export function draftsOf(components: readonly Component[], role?: Component['role']): Draft[] {
  const drafts = components.map((component): Draft => ({ ...component, inputs: [], role }));
  for (const [index, { inputs }] of components.entries())
    drafts[index].inputs.push(...inputs.map((input) => ({ ...input, from: drafts[input.from - 1] })));
  return drafts;
}

/** A component that passes on what another gives, on the same tasks. */
export function following(from: Draft, operators: readonly OperatorSpec[], role?: Draft['role']): Draft {
  return { parallelism: from.parallelism, inputs: [forwardFrom(from)], operators, role };
}

export function forwardFrom(from: Draft): DraftInput {
  return { from, scheme: 'forward', keys: [], port: 0, text: 'forward' };
}

/** The roots and all that they read. The last root gives the result. */
export function numbered(roots: readonly Draft[]): { components: Component[]; idOf(draft: Draft): number } {
  const ids = new Map<Draft, number>();
  const visit = (draft: Draft): void => {
    if (ids.has(draft)) return;
    for (const { from } of draft.inputs) if (from !== draft) visit(from);
    ids.set(draft, ids.size + 1);
  };
  for (const root of roots) visit(root);
  const idOf = (draft: Draft): number => ids.get(draft) as number;
  const components = [...ids].map(([draft, id]) => ({
    ...draft,
    id,
    inputs: draft.inputs.map((input) => ({ ...input, from: idOf(input.from) })),
  }));
  return { components, idOf };
}
