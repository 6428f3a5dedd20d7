/**
 * Moving state (Zhu, Rundensteiner and Heineman, 2004): finds where in the running plan each part of a new plan's state is.
 * An intermediate result that is nowhere is computed again from the inputs of its join.
 */
import { essenceOf } from '../physical/labels.js';
import type { EdgeAddress, Handover, OperatorAddress, RowMove } from '../physical/migration-plan.js';
import type { Component, ComponentInput, OperatorSpec, PhysicalPlan } from '../physical/plan.js';
import { derivation, isLeaf, isStored } from './contents.js';
import { Obstacle } from './obstacle.js';

export const NO_HANDOVER: Handover = { kept: [], states: [], rows: [], rebuilding: [], rebuilt: [] };

export interface Exceptions {
  /** The only components whose state counts. */
  readonly sources?: readonly Component[];
  /** State is copied even where it could stay as it is, which leaves behind the room that it no longer needs. */
  readonly compacts?: boolean;
  /** Whether an edge starts with no rows. */
  readonly startsEmpty?: (component: Component, input: ComponentInput) => boolean;
}

export function handoverOf(from: PhysicalPlan, to: PhysicalPlan, exceptions: Exceptions = {}): Handover {
  if (from.lineage !== to.lineage)
    throw new Obstacle('the query was started by another version of Weir, which names its state in another way');
  return new Matching(from, to, exceptions).handover();
}

/** Every component goes on as it is. */
export function keepingAll({ components }: PhysicalPlan): Handover {
  return { ...NO_HANDOVER, kept: components.map(({ id }) => [id, id]) };
}

/** Equal for components that do the same to the same rows, on the same workers. */
export function identityOf({ parallelism, shift, feed, inputs, operators }: Component): string {
  const edges = inputs.map((input) => ({ ...input, from: input.contents?.map(({ name }) => name).sort() }));
  const names = operators.map(({ state }) => state?.names.toSorted());
  const columns = inputs.map(({ contents }) => contents?.[0].columns);
  return essenceOf([parallelism, shift, feed, edges, operators, names, columns]);
}

class Matching {
  private readonly sources: readonly Component[];
  private readonly rebuilding = new Set<number>();
  /** Those between the two steps of a join, which start empty and are given the first one's matches. */
  private readonly recounting = new Set<number>();
  private readonly rebuilt: EdgeAddress[] = [];
  private readonly rows: RowMove[] = [];
  /** By address, since two components may have the very same input. */
  private readonly filled = new Set<string>();

  constructor(
    private readonly from: PhysicalPlan,
    private readonly to: PhysicalPlan,
    private readonly exceptions: Exceptions,
  ) {
    this.sources = exceptions.sources ?? from.components;
  }

  handover(): Handover {
    const { components } = this.to;
    const stored = components.flatMap((component) =>
      component.inputs
        .filter((input) => isStored(component, input) && !this.exceptions.startsEmpty?.(component, input))
        .map((input) => [component, input] as const),
    );
    const isCounted = ([, { contents }]: (typeof stored)[number]): unknown => contents?.[0].isCountedByTask;
    for (const edge of stored) if (!isCounted(edge)) this.fill(...edge);
    for (const edge of stored.filter(isCounted)) this.recount(...edge);
    const kept = this.keptComponents();
    const states = components.flatMap((component) =>
      component.operators.flatMap((operator, index) =>
        operator.state ? [{ from: this.holderOf(operator), to: { component: component.id, operator: index } }] : [],
      ),
    );
    this.checkNothingIsLeft();
    return {
      kept: [...kept],
      states: states.filter(({ to }) => !kept.has(to.component) && !this.recounting.has(to.component)),
      rows: this.rows.filter(({ to }) => !kept.has(to.component)),
      rebuilding: [...this.rebuilding],
      rebuilt: this.rebuilt,
    };
  }

  /** A probe holds nothing, and is always made anew, for its store. */
  private keptComponents(): Map<number, number> {
    const kept = new Map<number, number>();
    if (this.from.batchSize !== this.to.batchSize) return kept;
    const free = new Map(this.sources.toReversed().map((component) => [identityOf(component), component.id]));
    for (const component of this.to.components) {
      const { id, inputs, operators } = component;
      const isChanged =
        this.rebuilding.has(id) ||
        operators[0]?.kind === 'probe' ||
        (this.exceptions.compacts && operators[0]?.kind !== 'views') ||
        this.rebuilt.some((edge) => edge.component === id) ||
        inputs.some((input) => this.exceptions.startsEmpty?.(component, input));
      const identity = identityOf(component);
      const old = isChanged ? undefined : free.get(identity);
      if (old === undefined) continue;
      kept.set(id, old);
      free.delete(identity);
    }
    return kept;
  }

  private fill(component: Component, input: ComponentInput): void {
    const to = { component: component.id, input: component.inputs.indexOf(input) };
    const address = `${to.component}.${to.input}`;
    if (this.filled.has(address) || input.scheme === 'next') return;
    this.filled.add(address);
    const found = this.storedAs(input);
    if (found) {
      this.rows.push({ ...found, to });
      return;
    }
    if (isLeaf(input))
      throw new Obstacle(
        'the running plan does not store the rows that the new joins need, as happens where one has views or does an outer join in two steps, and the other does not',
      );
    this.rebuilt.push(to);
    const sender = this.to.components[input.from - 1];
    this.rebuilding.add(sender.id);
    for (const each of sender.inputs) this.fill(sender, each);
  }

  /** Once the first step's rows lie on other tasks, its matches would be taken back more or less often than they were counted. */
  private recount(second: Component, input: ComponentInput): void {
    const between: Component[] = [];
    let first = this.to.components[input.from - 1];
    for (; !first.strategy; first = this.to.components[first.inputs[0].from - 1]) between.push(first);
    if (this.keptComponents().has(first.id)) {
      this.fill(second, input);
      return;
    }
    this.rebuilding.add(first.id);
    this.rebuilt.push({ component: second.id, input: second.inputs.indexOf(input) });
    for (const { id } of between) {
      this.rebuilding.add(id);
      this.recounting.add(id);
      this.rebuilt.push({ component: id, input: 0 });
    }
  }

  private storedAs({ contents = [] }: ComponentInput): Omit<RowMove, 'to'> | undefined {
    for (const component of this.sources) {
      for (const [input, edge] of component.inputs.entries()) {
        for (const wanted of isStored(component, edge) ? contents : []) {
          const held = edge.contents?.find(({ name }) => name === wanted.name);
          const derive = held && derivation(held, wanted);
          if (derive) return { from: { component: component.id, input }, derive };
        }
      }
    }
    return undefined;
  }

  private holderOf(wanted: OperatorSpec): OperatorAddress {
    for (const { id, operators } of this.sources) {
      const operator = operators.findIndex((each) => sharesName(each, wanted) && formOf(each) === formOf(wanted));
      if (operator >= 0) return { component: id, operator };
    }
    throw new Obstacle(`the running plan has no state that fits "${wanted.text}"`);
  }

  /** Rows that such an operator has given would never be taken back. */
  private checkNothingIsLeft(): void {
    const takers = this.to.components.flatMap(({ operators }) => operators);
    const left = this.sources
      .flatMap(({ operators }) => operators)
      .find((operator) => operator.state && !takers.some((each) => sharesName(each, operator)));
    if (left) throw new Obstacle(`the new plan has no place for the state of "${left.text}"`);
  }
}

/** Equal for operators whose state has the same form. Views hand over only the rows that they have given. */
function formOf(operator: OperatorSpec): string {
  return essenceOf(operator.kind === 'views' ? [operator.views.at(-1), operator.measures] : operator);
}

function sharesName(a: OperatorSpec, b: OperatorSpec): boolean {
  return a.state?.names.some((name) => b.state?.names.includes(name)) ?? false;
}
