/**
 * Adds a query to a running plan (Krämer, 2007, §13). It is cut where it leaves the steps that run already. The operator
 * there lists the rows that it has given and not taken back, and what follows starts from those.
 */
import { type Draft, draftsOf, following, numbered } from '../migration/drafts.js';
import { NO_HANDOVER } from '../migration/handover.js';
import type { Component, OperatorSpec, PhysicalPlan, Swap } from '../physical/plan.js';
import { shiftBeside, stepsOf } from './steps.js';

/** What these give depends on what came earlier, and not just on the rows that hold now. */
const REMEMBERING: readonly OperatorSpec['kind'][] = [
  'retime',
  'toEvents',
  'repeat',
  'lastRows',
  'sessions',
  'running',
];

export function remembersMore(operators: readonly OperatorSpec[]): boolean {
  return operators.some(({ kind }) => REMEMBERING.includes(kind));
}

/** The keys of the steps that a query can be grafted on to. */
export function stockOf(plan: PhysicalPlan): string[] {
  return stepsOf(plan)
    .flat()
    .flatMap(({ key, operators }) => (listsItsRows(operators.at(-1), plan) ? key : []));
}

/** The query's result is the last output. Gives nothing unless all its rows come from steps that can list theirs. */
export function grafted(running: PhysicalPlan, plan: PhysicalPlan, number: number): Swap | undefined {
  const cutter = new Cutter(running);
  const [steps, fresh, seeds] = [stepsOf(plan), new Map<number, Draft | undefined>(), new Set<Draft>()];
  const draftOf = (id: number): Draft | undefined => {
    if (!fresh.has(id)) fresh.set(id, build(plan.components[id - 1]));
    return fresh.get(id);
  };
  const build = (component: Component): Draft | undefined => {
    const { id, feed, inputs, operators } = component;
    const shared = steps[id - 1].findLast((step) => listsItsRows(step.operators.at(-1), plan) && cutter.has(step.key));
    const own = operators.slice(shared?.through);
    if (remembersMore(own) || own.some(({ kind }) => kind === 'store')) return undefined;
    if (shared) {
      const seed = beside(cutter.cutAfter(shared.key), own);
      seeds.add(seed);
      return seed;
    }
    const edges = inputs.flatMap((input) => [draftOf(input.from) ?? []].flat().map((from) => ({ ...input, from })));
    return feed?.kind === 'scan' || edges.length < inputs.length
      ? undefined
      : { ...component, inputs: edges, estimate: undefined };
  };
  const result = plan.kind === 'relation' ? draftOf(plan.components.length) : undefined;
  if (!result || seeds.size === 0) return undefined;

  const ends = [...(running.outputs ?? [running.components.length]).map((id) => cutter.drafts[id - 1]), result];
  const { components, idOf } = numbered(ends.filter(Boolean));
  const outputs = ends.map((end) => (end ? idOf(end) : 0));
  const parts = [...cutter.origins].map(([draft, origin]) => ({ to: idOf(draft), ...origin, draft }));
  const isWhole = ({ draft, from }: (typeof parts)[number]): boolean =>
    draft.operators.length === running.components[from - 1].operators.length;
  const feeds = [...fresh.values()].flatMap((draft) => (draft?.feed ? idOf(draft) : []));
  return {
    plan: { ...running, components, outputs, grafts: { ...running.grafts, [outputs.length - 1]: number } },
    handover: {
      ...NO_HANDOVER,
      kept: parts.filter(isWhole).map(({ to, from }) => [to, from]),
      cut: parts.filter((part) => !isWhole(part)).map(({ to, from, first }) => ({ to, from, first })),
      seeded: [...seeds].map(idOf),
      warmed: { feeds, replays: false },
    },
  };
}

function listsItsRows(operator: OperatorSpec | undefined, plan: PhysicalPlan): boolean {
  if (operator?.kind === 'aggregate') return operator.over !== 'instants';
  return operator?.kind === 'expire' ? !mixesEnds(plan) : operator?.kind === 'lastRows';
}

/** `expire` does not keep a row that never ends. Such rows come among others from VALID UNTIL, and from a union. */
function mixesEnds({ sources, components }: PhysicalPlan): boolean {
  return (
    sources.some(({ validUntil }) => validUntil !== undefined) ||
    components.some(({ inputs }) => new Set(inputs.map(({ port }) => port)).size < inputs.length)
  );
}

/** What follows a draft on its own workers. */
function beside(from: Draft, operators: readonly OperatorSpec[]): Draft {
  return { ...following(from, operators), shift: shiftBeside(from) };
}

/** Cuts the components of a running plan, so that others can read what a step in the middle of one gives. */
class Cutter {
  /** By the running plan's ids, the part that has the end of each. */
  readonly drafts: Draft[];
  /** For every part, its component and the first of that one's operators that it has. */
  readonly origins = new Map<Draft, { readonly from: number; readonly first: number }>();
  private readonly ends = new Map<string, { readonly component: number; readonly through: number }>();

  constructor(running: PhysicalPlan) {
    this.drafts = draftsOf(running.components);
    for (const [index, steps] of stepsOf(running).entries()) {
      this.origins.set(this.drafts[index], { from: index + 1, first: 0 });
      for (const { key, through } of steps) this.ends.set(key, { component: index + 1, through });
    }
  }

  has(key: string): boolean {
    return this.ends.has(key);
  }

  /** Gives the part that ends with the step. What came after it stays in the draft that others read already. */
  cutAfter(key: string): Draft {
    const { component, through } = this.ends.get(key) as { component: number; through: number };
    const [rest, { first }] = [...this.origins].find(
      ([{ operators }, origin]) =>
        origin.from === component && origin.first < through && through <= origin.first + operators.length,
    ) as [Draft, { first: number }];
    if (through === first + rest.operators.length) return rest;
    const head: Draft = { ...rest, inputs: rest.inputs.splice(0), operators: rest.operators.slice(0, through - first) };
    const { inputs, ...tail } = beside(head, rest.operators.slice(through - first));
    Object.assign(rest, tail, { feed: undefined, strategy: undefined, reasons: undefined }).inputs.push(...inputs);
    this.origins.set(head, { from: component, first }).set(rest, { from: component, first: through });
    return head;
  }
}
