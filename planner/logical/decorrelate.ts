/**
 * Turns a join with a correlated subquery into an ordinary join, after Neumann and Kemper (2015).
 *
 * The subquery is evaluated once for the whole *domain*: the distinct values of the outer columns that it uses.
 * The join with the domain is pushed down through the subquery, one operator at a time, until nothing below it
 * is correlated. Each step holds at every instant, so the method needs nothing new for streams.
 */
import { SqlError } from '../sql/sql-error.js';
import type { AggregateCall } from './aggregate-calls.js';
import type { Columns } from './columns.js';
import {
  type Column,
  call,
  type Expr,
  idsOf,
  isCall,
  literal,
  predicate,
  substitute,
  usesAny,
  usesOnly,
} from './expr.js';
import {
  columnsOf,
  columnsRead,
  definitionsOf,
  extend,
  filter,
  keep,
  outerColumns,
  type Plan,
  type PlanOf,
  project,
} from './plan.js';
import { isConstant, isEvents } from './properties.js';

type Join = PlanOf<'join'>;

/** A subquery's rows for every value of the domain, which stands in the extra columns `copies`. */
interface Widened {
  readonly plan: Plan;
  readonly copies: readonly Column[];
}

/** `join.right` may use columns of `join.left`. `domainSource` is any plan that has all their values. */
export function decorrelate(original: Join, domainSource: Plan, columns: Columns): Join {
  const join = liftIntoCondition(original);
  const outer = correlation(join);
  if (outer.length === 0) return join;
  const sourceIds = idsOf(columnsOf(domainSource));
  const source = outer.every(({ id }) => sourceIds.has(id)) ? domainSource : join.left;
  const { plan, copies } = new Domain(outer, source, columns, join.at).pushInto(join.right);
  return { ...join, right: plan, conditions: [...join.conditions, ...sameValues(outer, copies)] };
}

/** The columns of the left side that the right side uses. */
export function correlation({ left, right }: Join): Column[] {
  const leftIds = idsOf(columnsOf(left));
  return outerColumns(right).filter(({ id }) => leftIds.has(id));
}

/** What an aggregate gives where an outer join found no group. */
export function valueWhenEmpty({ column, fn }: AggregateCall): Expr {
  return fn === 'count' ? call('coalesce', column.type, column, literal(0, column.type)) : column;
}

/** Correlated filters at the top of the subquery need no domain: they are the join's condition. */
export function liftIntoCondition(join: Join): Join {
  const { right } = join;
  if (correlation(join).length === 0) return join;
  if (right.kind === 'filter') {
    return liftIntoCondition({ ...join, right: right.input, conditions: [...join.conditions, ...right.conditions] });
  }
  if (right.kind === 'project' && (join.type === 'semi' || join.type === 'anti')) {
    const definitions = definitionsOf(right.assignments);
    return liftIntoCondition({
      ...join,
      right: right.input,
      conditions: join.conditions.map((each) => substitute(each, definitions)),
    });
  }
  return join;
}

function sameValues(these: readonly Column[], those: readonly Column[]): Expr[] {
  return these.map((column, index) => predicate('same', column, those[index]));
}

class Domain {
  private readonly ids: ReadonlySet<number>;

  constructor(
    private readonly outer: readonly Column[],
    private readonly source: Plan,
    private readonly columns: Columns,
    private readonly at: number,
  ) {
    this.ids = idsOf(outer);
  }

  pushInto(node: Plan): Widened {
    if (!this.isUsedBy(node)) {
      const { plan, copies } = this.values();
      return { plan: { kind: 'join', type: 'inner', left: plan, right: node, conditions: [], at: this.at }, copies };
    }
    switch (node.kind) {
      case 'filter':
        return this.intoFilter(node);
      case 'project': {
        const { plan, copies } = this.pushInto(node.input);
        const assignments = node.assignments.map(({ column, expr }) => ({ column, expr: this.localize(expr, copies) }));
        return { plan: project(plan, [...assignments, ...copies.map(keep)]), copies };
      }
      case 'aggregate':
        return this.intoAggregate(node);
      case 'join':
        return this.intoJoin(node);
      case 'union': {
        const copies = this.newCopies();
        const inputs = node.inputs.map((input) => {
          const branch = this.pushInto(input);
          return extend(
            branch.plan,
            copies.map((column, index) => ({ column, expr: branch.copies[index] })),
          );
        });
        return { plan: { ...node, inputs, columns: [...node.columns, ...copies] }, copies };
      }
      case 'over': {
        const { plan, copies } = this.pushInto(node.input);
        return { plan: { ...node, input: plan, partitionBy: [...copies, ...node.partitionBy] }, copies };
      }
      case 'copies':
      case 'unnest': {
        const { plan, copies } = this.pushInto(node.input);
        return { plan: { ...node, input: plan }, copies };
      }
      case 'retime':
        return this.pushInto(this.sink(node));
      default:
        throw this.underWindow();
    }
  }

  private isUsedBy(node: Plan): boolean {
    return outerColumns(node).some(({ id }) => this.ids.has(id));
  }

  private newCopies(): Column[] {
    return this.outer.map((column) => this.columns.like(column));
  }

  private values(): Widened {
    const copies = this.newCopies();
    const input = project(
      this.source,
      copies.map((column, index) => ({ column, expr: this.outer[index] })),
    );
    return { plan: { kind: 'aggregate', input, keys: copies, aggregates: [], at: this.at }, copies };
  }

  private localize(expr: Expr, copies: readonly Column[]): Expr {
    return substitute(expr, new Map(this.outer.map(({ id }, index) => [id, copies[index]])));
  }

  private intoFilter(node: PlanOf<'filter'>): Widened {
    if (node.input.kind === 'filter') {
      return this.intoFilter({ ...node.input, conditions: [...node.input.conditions, ...node.conditions] });
    }
    const { plan, copies } = this.fromEqualities(node) ?? this.pushInto(node.input);
    return {
      plan: filter(
        plan,
        node.conditions.map((each) => this.localize(each, copies)),
      ),
      copies,
    };
  }

  /** Where every outer column is equated to a value of the input, those values can stand in for the domain. */
  private fromEqualities({ input, conditions }: PlanOf<'filter'>): Widened | undefined {
    if (this.isUsedBy(input)) return undefined;
    const local = idsOf(columnsOf(input));
    const pairs = conditions.flatMap((each) => (isCall(each, 'eq') ? [each.args, each.args.toReversed()] : []));
    const values = this.outer.flatMap(({ id }) => {
      const pair = pairs.find(([one, other]) => one.kind === 'column' && one.id === id && usesOnly(other, local));
      return pair ? [pair[1]] : [];
    });
    if (values.length < this.outer.length) return undefined;
    const copies = this.outer.map(({ name }, index) => this.columns.create(name, values[index].type));
    return {
      plan: extend(
        input,
        copies.map((column, index) => ({ column, expr: values[index] })),
      ),
      copies,
    };
  }

  private intoAggregate(node: PlanOf<'aggregate'>): Widened {
    const { plan: input, copies } = this.pushInto(node.input);
    const keys = [...copies, ...node.keys];
    if (!node.emptyRow) return { plan: { ...node, input, keys }, copies };
    // A value of the domain that has no rows still has its COUNT of 0.
    const aggregates = node.aggregates.map((each) => ({ ...each, column: this.columns.like(each.column) }));
    const domain = this.values();
    const right: Plan = { ...node, input, keys, aggregates, emptyRow: undefined };
    const joined: Plan = {
      kind: 'join',
      type: 'left',
      left: domain.plan,
      right,
      conditions: sameValues(domain.copies, copies),
      at: this.at,
    };
    const results = node.aggregates.map(({ column }, index) => ({ column, expr: valueWhenEmpty(aggregates[index]) }));
    return { plan: project(joined, [...results, ...domain.copies.map(keep)]), copies: domain.copies };
  }

  private intoJoin(node: Join): Widened {
    const rebuilt = (left: Plan, right: Plan, copies: readonly Column[], extra: readonly Expr[] = []): Widened => ({
      plan: {
        ...node,
        left,
        right,
        conditions: [...node.conditions.map((each) => this.localize(each, copies)), ...extra],
      },
      copies,
    });
    if (node.type === 'inner' && !this.isUsedBy(node.left) && this.isUsedBy(node.right)) {
      const right = this.pushInto(node.right);
      return rebuilt(node.left, right.plan, right.copies);
    }
    const left = this.pushInto(node.left);
    if (!this.isUsedBy(node.right)) return rebuilt(left.plan, node.right, left.copies);
    const right = this.pushInto(node.right);
    return rebuilt(left.plan, right.plan, left.copies, sameValues(left.copies, right.copies));
  }

  /** A row stays in a window after the outer row that it was compared with has gone, so the window must go first. */
  private sink(window: PlanOf<'retime'>): Plan {
    const { input } = window;
    if (!this.isUsedBy(input)) return window;
    const below = (plan: Plan): Plan => this.sink({ ...window, input: plan });
    if (input.kind === 'filter') {
      const correlated = input.conditions.filter((each) => usesAny(each, this.ids));
      const others = input.conditions.filter((each) => !correlated.includes(each));
      if (this.isUsedBy(input.input)) return filter(below(input.input), input.conditions);
      return filter(below(filter(input.input, others)), correlated);
    }
    if (
      input.kind === 'project' &&
      columnsRead(window).every((column) => usesOnly(column, idsOf(columnsOf(input.input))))
    ) {
      return { ...input, input: below(input.input) };
    }
    if (input.kind === 'join' && isEvents(input.left) && isConstant(input.right))
      return { ...input, left: below(input.left) };
    throw this.underWindow();
  }

  private underWindow(): SqlError {
    const hint =
      'Give each stream in the subquery its own WINDOW, and compare with the outer query in the WHERE above it.';
    return new SqlError(
      'unsupported',
      'This subquery uses a column of the outer query beneath a window.',
      this.at,
      hint,
    );
  }
}
