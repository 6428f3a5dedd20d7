import type { Source } from '../logical/catalog.js';
import { type Column, idsOf } from '../logical/expr.js';
import { estimateOf } from './component-estimate.js';
import { type Flow, inOrder, markerFlow, namesOf, positionsOf } from './flow.js';
import { essenceOf, originOf } from './labels.js';
import type { Component, ComponentInput, FirstStep, Scheme } from './plan.js';

/** Collects finished components. Equal ones are kept once, so a subplan that is used twice runs once. */
export class Graph {
  readonly components: Component[] = [];
  readonly firstSteps: Record<string, FirstStep> = {};
  private readonly ids = new Map<string, number>();

  /** Tasks of joins that leave some workers free. */
  private placed = 0;

  /** `tasks` is for components that the optimizer does not size. If it `estimates`, each component says what it expects. */
  constructor(
    readonly tasks: number,
    private readonly workers: number,
    readonly estimates: boolean,
    readonly sources: Source[] = [],
  ) {}

  sourceIndex(source: Source): number {
    if (!this.sources.includes(source)) this.sources.push(source);
    return this.sources.indexOf(source);
  }

  /** If it `passesOn`, what each task gives goes to the next task. */
  seal(flow: Flow, passesOn = false): number {
    const { parallelism, feed, inputs, operators, strategy, reasons, estimate: ofJoin, box } = inOrder(flow);
    const component = { parallelism, feed, inputs, operators, strategy, reasons };
    const key = essenceOf(component);
    const earlier = this.ids.get(key);
    if (earlier) {
      this.components[earlier - 1] = alsoLabelled(this.components[earlier - 1], component);
      return earlier;
    }
    const id = this.components.length + 1;
    const estimate = this.estimates ? estimateOf(component, ofJoin, this.components) : undefined;
    const store = inputs.find(({ scheme }) => scheme === 'beside');
    const shift = store ? this.components[store.from - 1].shift : strategy && this.shiftFor(parallelism);
    const onward: ComponentInput[] = passesOn
      ? [{ from: id, scheme: 'next', keys: [], port: 0, text: 'each task to the next' }]
      : [];
    this.components.push({ id, ...component, inputs: [...inputs, ...onward], shift, estimate, box });
    this.ids.set(key, id);
    return id;
  }

  edge(flow: Flow, wanted: Scheme, keys: readonly Column[], port = 0): ComponentInput {
    const scheme = wanted === 'hash' && keys.length === 0 ? 'single' : wanted;
    const text = keys.length > 0 ? `${scheme}(${namesOf(keys)})` : scheme;
    return {
      from: this.seal(flow),
      scheme,
      keys: positionsOf(flow, keys),
      isConsistent: scheme === 'hash' || undefined,
      port,
      text,
    };
  }

  /** Starts a component in which all rows with the same keys are on one task. */
  exchange(flow: Flow, keys: readonly Column[], tasks = this.tasks): Flow {
    const placed = startedBy(flow, this.edge(flow, 'hash', keys), keys.length === 0 ? 1 : tasks);
    return { ...placed, partitionedBy: keys.map(({ id }) => id) };
  }

  /** Ends a component, so that several others can read it. Its rows stay on their workers. */
  forwarded(flow: Flow): Flow {
    return startedBy(flow, this.edge(flow, 'forward', []), flow.parallelism);
  }

  /** Starts a component that takes the rows of all the flows, which have the same columns. */
  union(flows: readonly Flow[]): Flow {
    const [{ columns, ends }] = flows;
    return {
      inputs: flows.map((flow) => this.edge(flow, 'forward', [])),
      operators: [],
      parallelism: Math.max(...flows.map(({ parallelism }) => parallelism)),
      columns,
      ends: flows.every((flow) => flow.ends === ends) ? ends : 'known',
      retracts: flows.some(({ retracts }) => retracts),
      early: false,
      origin: originOf(flows.map(({ origin }) => origin.leaves)),
    };
  }

  /** Deals a source's batches out to all tasks. Any other flow is left as it is. */
  dealt(flow: Flow): Flow {
    if (flow.feed?.kind !== 'scan' || this.tasks === 1 || flow.retracts || flow.early) return flow;
    return startedBy(flow, this.edge(flow, 'round_robin', []), this.tasks);
  }

  isPartitioned({ parallelism, partitionedBy }: Flow, keys: readonly Column[], tasks?: number): boolean {
    if (parallelism === 1) return keys.length === 0 || (tasks ?? this.tasks) === 1;
    const ids = idsOf(keys);
    return parallelism === (tasks ?? parallelism) && (partitionedBy?.every((id) => ids.has(id)) ?? false);
  }

  /** Like `exchange`, but stays in the same component where the rows are already placed so. */
  partitioned(flow: Flow, keys: readonly Column[], tasks?: number): Flow {
    return this.isPartitioned(flow, keys, tasks) ? inOrder(flow) : this.exchange(flow, keys, tasks);
  }

  /** Starts a single task that has a marker row as its second input. */
  withMarker(flow: Flow, from: 'always' | 'first' | 'span'): Flow {
    const gathered = this.exchange(flow, []);
    return { ...gathered, inputs: [...gathered.inputs, this.edge(markerFlow(from), 'single', [], 1)] };
  }

  /** Small joins take turns at the workers other than the sources', rather than all starting from the same one. */
  private shiftFor(tasks: number): number | undefined {
    if (tasks >= this.workers) return undefined;
    this.placed += tasks;
    return (this.placed - tasks) % (this.workers - 1);
  }
}

/** A new component that gets the flow's rows by `input`. Sealing the flow has put them in order. */
function startedBy(flow: Flow, input: ComponentInput, parallelism: number): Flow {
  const { columns, ends, retracts, origin } = inOrder(flow);
  return { columns, ends, retracts, origin, early: false, operators: [], inputs: [input], parallelism };
}

/** One component that does the work of another too. */
function alsoLabelled(component: Component, { inputs, operators }: Pick<Component, 'inputs' | 'operators'>): Component {
  return {
    ...component,
    inputs: component.inputs.map((input, index) => {
      const more = inputs[index]?.contents?.filter(({ name }) => !input.contents?.some((own) => own.name === name));
      return more?.length ? { ...input, contents: [...(input.contents ?? []), ...more] } : input;
    }),
    operators: component.operators.map((operator, index) => {
      const { state } = operator;
      const names = [...new Set([...(state?.names ?? []), ...(operators[index].state?.names ?? [])])];
      return state ? { ...operator, state: { ...state, names } } : operator;
    }),
  };
}
