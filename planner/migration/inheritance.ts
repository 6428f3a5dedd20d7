/**
 * Finds how a plan of one query can start from the state of another's, with no history read again.
 *
 * A step that the two have in common takes its state over, less the entries that a narrower filter leaves out. Any other is filled from the rows that the steps before it hold
 * at that instant, and so is the result. The search goes from the result towards the sources, and fails where it would
 * need rows that have only passed.
 *
 * From a family's plan it takes what belongs to one variant. A shared window then stands in for that one's RANGE.
 */
import { columnAt, type Expr, literal, predicate } from '../logical/expr.js';
import { VARIANT } from '../logical/types.js';
import { essenceOf } from '../physical/labels.js';
import type { EdgeAddress, Handover, OperatorAddress, RowMove, StateMove } from '../physical/migration-plan.js';
import type { Component, ComponentInput, OperatorSpec, PhysicalPlan, Source } from '../physical/plan.js';
import { isStored } from './contents.js';
import { Obstacle } from './obstacle.js';
import {
  type NamedComponent,
  type NamedState,
  type NamedStep,
  type Naming,
  nameOfRows,
  nameSteps,
  testsOf,
  VARIANT_COLUMN,
} from './step-names.js';

/** What these give now depends on rows that they no longer hold. */
const FORGETFUL: readonly OperatorSpec['kind'][] = ['retime', 'toEvents', 'hold', 'sessions', 'running', 'repeat'];
const GIVERS: readonly OperatorSpec['kind'][] = ['aggregate', 'expire', 'lastRows', 'over', 'bestRows'];

/** A source that `isFresh` is a table which the new plan reads from its start. Throws an Obstacle if there is no way. */
export function inheritanceOf(
  from: PhysicalPlan,
  to: PhysicalPlan,
  naming: Naming,
  isFresh: (source: Source) => boolean,
): Handover {
  if (from.transition) throw new Obstacle('it is changing its plan');
  if (to.partitions) throw new Obstacle('its result is kept in partitions');
  const givesChanges = to.components.some(({ operators }) => operators.some(({ kind }) => kind === 'toEvents'));
  if (givesChanges && to.sources.some(isFresh)) throw new Obstacle('the rows of a new table would count as changes');
  return new Inheritance(from, to, naming, isFresh).handover();
}

class Inheritance {
  private readonly old: readonly NamedComponent[];
  private readonly named: readonly NamedComponent[];
  /** The components whose present rows are needed. */
  private readonly needed = new Set<number>();
  private readonly states: StateMove[] = [];
  private readonly rows: RowMove[] = [];
  private readonly cut: NonNullable<Handover['cut']>[number][] = [];
  private readonly rebuilding: number[] = [];
  private readonly markers: number[] = [];
  private readonly givers: OperatorAddress[] = [];
  private readonly takers: OperatorAddress[] = [];
  private readonly edges: EdgeAddress[] = [];

  constructor(
    private readonly from: PhysicalPlan,
    private readonly to: PhysicalPlan,
    private readonly naming: Naming,
    private readonly isFresh: (source: Source) => boolean,
  ) {
    [this.old, this.named] = [nameSteps(from, naming), nameSteps(to, naming)];
  }

  handover(): Handover {
    const { to, states, rows, cut, rebuilding, givers, takers, edges } = this;
    if (to.kind === 'relation') this.needed.add(to.components.length);
    for (const component of to.components.toReversed()) this.fill(component);
    const isAtOnce = rebuilding.length > 0 || edges.some(({ component }) => isJoin(to.components[component - 1]));
    const [seeding, warmed] = [
      { givers, takers, edges, isAtOnce },
      { feeds: this.markers, replays: false },
    ];
    return { kept: [], states, rows, cut, rebuilding, rebuilt: [], seeding, warmed };
  }

  private fill(component: Component): void {
    const { id, operators, feed, inputs } = component;
    const first = isJoin(component) ? 1 : 0;
    let isNeeded = this.needed.has(id);
    for (let operator = operators.length; operator >= first; operator--) {
      if (isNeeded) this.takers.push({ component: id, operator });
      if (operator > first) isNeeded = this.needsInput({ component: id, operator: operator - 1 }, isNeeded);
    }
    if (first > 0) this.fillJoin(component, isNeeded);
    else if (!isNeeded) return;
    else if (feed?.kind === 'marker') this.markers.push(id);
    else if (feed && !this.isFresh(this.to.sources[feed.source]))
      throw new Obstacle(`it needs rows of ${this.to.sources[feed.source].name} that it has not kept`);
    else for (const input of inputs) this.seed(component, input);
  }

  private seed({ id, inputs }: Component, input: ComponentInput): void {
    this.edges.push({ component: id, input: inputs.indexOf(input) });
    this.needed.add(input.from);
  }

  private needsInput(to: OperatorAddress, isNeeded: boolean): boolean {
    const spec = this.to.components[to.component - 1].operators[to.operator];
    const { steps } = this.named[to.component - 1];
    const isPassing = spec.kind === 'aggregate' && spec.over === 'instants';
    const holds = spec.state !== undefined && !isPassing;
    const isWindow = spec.kind === 'retime' && isNeeded;
    const move = holds || isWindow ? this.donorOf(spec, steps[to.operator]) : undefined;
    // A row without an end passes an expiry, which so does not know of it.
    const canGive = isWindow || (GIVERS.includes(spec.kind) && (spec.kind !== 'expire' || this.inputIsFinite(to)));
    if (move && (canGive || !isNeeded)) {
      this.states.push({ ...move, to });
      if (isNeeded) this.givers.push(to);
      return false;
    }
    const isForgetful = isPassing || FORGETFUL.includes(spec.kind) || (spec.kind === 'combine' && spec.holds);
    if (isForgetful && (isNeeded || (holds && spec.kind !== 'repeat')))
      throw new Obstacle('it needs earlier rows that it has not kept');
    return isNeeded || holds;
  }

  private inputIsFinite({ component, operator }: OperatorAddress): boolean {
    if (operator > 0) return this.named[component - 1].steps[operator - 1].output.areFinite;
    return this.to.components[component - 1].inputs.every(({ from }) => this.named[from - 1].output.areFinite);
  }

  private donorOf(spec: OperatorSpec, { state: wanted }: NamedStep): Omit<StateMove, 'to'> | undefined {
    for (const { id, operators } of this.from.components)
      for (const [operator, { state }] of this.old[id - 1].steps.entries()) {
        const own = wanted && state?.name === wanted.name && this.shareOf(operators[operator], state);
        if (!own) continue;
        const { columns, aggregates } = wanted.names;
        const hasAll =
          columns.every((each) => each === '' || state.names.columns.includes(each)) &&
          aggregates.every((each) => state.names.aggregates.includes(each));
        const more = [...wanted.conditions].filter(([name]) => !state.conditions.has(name));
        const conditions = more.flatMap(([, test]) => test(state.entryColumns) ?? []);
        const isEnough =
          conditions.length === more.length && state.conditions.size + more.length === wanted.conditions.size;
        if (hasAll && isEnough && ranksFarEnough(operators[operator], spec, state.order === wanted.order))
          return {
            from: { component: id, operator },
            names: { from: state.names, to: wanted.names },
            conditions: [...own.conditions, ...conditions],
            length: own.length,
          };
      }
    return undefined;
  }

  /** Which of an operator's entries are the old query's own, if it has any and they can be told apart. */
  private shareOf(spec: OperatorSpec, state: NamedState): { conditions: Expr[]; length?: number } | undefined {
    const own = spec.kind === 'fanOut' && spec.variants.find(({ id }) => id === this.naming.variant);
    if (own) return { conditions: testsOf(spec, own), length: own.length };
    if (!spec.state) return undefined;
    if (!state.names.columns.includes(VARIANT_COLUMN)) return { conditions: [] };
    const [at, id] = [state.entryColumns.indexOf(VARIANT_COLUMN), this.naming.variant as number];
    return at < 0 ? undefined : { conditions: [predicate('eq', columnAt(at, VARIANT), literal(id, VARIANT))] };
  }

  private fillJoin(component: Component, isNeeded: boolean): void {
    const { id, inputs } = component;
    this.takers.push({ component: id, operator: 0 });
    if (this.to.components.some(({ inputs: edges }) => edges.some(dependsOnTasks))) {
      const twin = isNeeded ? undefined : this.twinOf(component);
      if (!twin) throw new Obstacle('its joins keep sums or counts, and not the rows that it needs');
      this.cut.push({ to: id, from: twin.id, first: 0, count: 1 });
      return;
    }
    if (isNeeded) this.rebuilding.push(id);
    for (const input of inputs) {
      if (input.scheme === 'beside' && isNeeded) this.needed.add(input.from);
      if (!input.contents || input.scheme === 'beside' || !(isNeeded || isStored(component, input))) continue;
      if (input.contents[0].ends === 'instant') throw new Obstacle('it needs the events that have passed a join');
      const found = isNeeded && givesUnmatched(component, input) ? undefined : this.storedAs(component, input);
      if (found) this.rows.push({ ...found, to: { component: id, input: inputs.indexOf(input) } });
      else this.seed(component, input);
    }
  }

  /** A join that has the same rows on the same tasks. A probe reads its store as it is made, so those have none. */
  private twinOf(component: Component): Component | undefined {
    const identityOf = (
      { parallelism, shift, inputs, operators }: Component,
      named: readonly NamedComponent[],
    ): string =>
      essenceOf([
        parallelism,
        shift,
        operators[0],
        inputs.map((input) => ({
          ...input,
          from: [nameOfRows(named[input.from - 1].output), named[input.from - 1].output.columns],
        })),
      ]);
    if (['store', 'probe'].includes(component.operators[0].kind)) return undefined;
    const identity = identityOf(component, this.named);
    return this.from.components.find((each) => isJoin(each) && identityOf(each, this.old) === identity);
  }

  private storedAs(join: Component, input: ComponentInput): Omit<RowMove, 'to'> | undefined {
    const wanted = this.named[input.from - 1].output;
    const required = requiredOf(join, input).map((at) => wanted.columns[at]);
    const [{ columns, ends, retracts }] = input.contents ?? [];
    for (const component of this.from.components)
      for (const [at, edge] of component.inputs.entries()) {
        if (!isStored(component, edge) || edge.scheme === 'next' || dependsOnTasks(edge)) continue;
        const [{ output }, [held]] = [this.old[edge.from - 1], edge.contents ?? []];
        const isAlone = component.inputs.every(
          (each) => each === edge || each.port !== edge.port || each.scheme === 'next',
        );
        const positions = columns.map((_, column) => output.columns.indexOf(wanted.columns[column]));
        const isAlike = nameOfRows(output) === nameOfRows(wanted) && held.ends === ends && held.retracts === retracts;
        const hasAll = requiredOf(component, edge).every((column) => required.includes(output.columns[column]));
        if (!isAlone || !isAlike || !hasAll || positions.includes(-1)) continue;
        const outputs = positions.map((position, column) => columnAt(position, columns[column].type));
        const types = held.columns.map(({ type }) => type);
        return {
          from: { component: component.id, input: at },
          derive: { kind: 'calculate', conditions: [], outputs, types },
        };
      }
    return undefined;
  }
}

function isJoin({ inputs }: Component): boolean {
  return inputs.some(({ contents }) => contents);
}

/** The columns in which a NULL keeps a row from being stored. */
function requiredOf({ operators: [join] }: Component, { port }: ComponentInput): readonly number[] {
  if (join.kind === 'join') return join.sides[port % 2].keys.filter((_, at) => !join.nullsMatch[at]);
  return join.kind === 'store' ? join.input.required : join.kind === 'multiJoin' ? join.inputs[port].required : [];
}

/** A join gives such a row without a match, but does not store it if a NULL rules out any. */
function givesUnmatched({ operators: [join] }: Component, { port }: ComponentInput): boolean {
  return join.kind === 'join' && port === 0 && (join.type === 'left' || join.type === 'anti');
}

function dependsOnTasks({ contents }: ComponentInput): boolean {
  return contents?.some(({ isSummed, isCountedByTask }) => isSummed || isCountedByTask) ?? false;
}

/** A ranking from which no row leaves forgets those that are past its limit. */
function ranksFarEnough(old: OperatorSpec, fresh: OperatorSpec, isInSameOrder: boolean): boolean {
  if (old.kind !== 'bestRows' && (old.kind !== 'over' || old.retracts || old.limit === undefined)) return true;
  const [before, after] = [old, fresh].map((each) => (each.kind === 'over' && each.positions[0]?.fn) || 'row_number');
  const limit = ('limit' in fresh ? fresh.limit : undefined) ?? Infinity;
  return isInSameOrder && limit <= (old.limit as number) && (after === before || after === 'row_number');
}
