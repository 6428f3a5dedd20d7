/**
 * The logical algebra. A plan describes rows that each hold during an interval of time. `retime`, `lastRows`,
 * `sessions`, `running`, `changes` and `repeat` set those intervals. Every other node means, at each instant, just
 * what it means in SQL, so the usual rewrites hold among them.
 */
import type { Interval } from '../sql/durations.js';
import type { Frame } from '../sql/syntax.js';
import { type AggregateCall, argumentsOf } from './aggregate-calls.js';
import type { Source, SourceField } from './catalog.js';
import { type Column, columnsIn, distinctColumns, type Expr, idsOf } from './expr.js';
import type { JoinStrategy } from './settings.js';
import type { SortKey } from './sort-keys.js';

export interface Assignment {
  readonly column: Column;
  readonly expr: Expr;
}

/** A column that follows event time: a row that is not late happens at most `lag` after it (just then, if `exact`). */
export interface Clock {
  readonly id: number;
  readonly lag: number;
  /** No row happens more than this before it. */
  readonly lead: number;
  readonly exact: boolean;
  /** It is `window_start` or `window_end`, so rows that agree on it belong to one instant. */
  readonly bucket: boolean;
}

/** Instants at `phase`, `phase + every`, … */
export interface Step {
  readonly every: number;
  readonly phase: number;
}

/** Windows that do not simply follow one another from the epoch on. With `cumulates`, `slide` is the step. */
export interface WindowGrid {
  readonly size: Interval;
  readonly slide: Interval;
  readonly cumulates: boolean;
  readonly zone?: string;
  readonly offset: number;
}

/** With a `grid`, its `size` and `slide` are the longest that those can be. */
export interface Hop {
  readonly time: Column;
  readonly grid?: WindowGrid;
  readonly size: number;
  readonly slide: number;
  readonly bounds: readonly [Column, Column];
  /** That of `time`, as a clock. */
  readonly lead: number;
}

export interface PositionCall {
  readonly column: Column;
  readonly fn: 'row_number' | 'rank' | 'dense_rank' | 'first_value' | 'last_value';
  /** The value to take, then the one to use when the frame is empty. */
  readonly args: readonly Column[];
}

interface Unary {
  readonly input: Plan;
}

interface Framed extends Unary {
  readonly partitionBy: readonly Column[];
  readonly orderBy: readonly SortKey[];
  /** Decide among rows that `orderBy` leaves equal, before their other values do. */
  readonly ties: readonly Column[];
  readonly frame: Frame;
  readonly aggregates: readonly AggregateCall[];
  readonly positions: readonly PositionCall[];
}

export type Comparison = 'eq' | 'lt' | 'le' | 'gt' | 'ge';

/** For how long a fan-out keeps a row: for each variant's own window, or for ever. */
export type Holding = 'window' | 'forever';

export type JoinType = 'inner' | 'left' | 'semi' | 'anti';

export interface Hints {
  readonly strategy?: JoinStrategy;
  readonly tasks?: number;
  /** Inputs are joined in the order in which they were written. */
  readonly ordered: boolean;
  /** The share of the pairs that hold together which match. */
  readonly selectivity?: number;
  /** Into how many groups ContRand divides each side's tasks. */
  readonly subgroups?: number;
  /** Whether the inputs are joined all at once, or two at a time. */
  readonly shape?: 'flat' | 'binary';
  /** Whether counts and sums over the join are kept up through views. */
  readonly views?: boolean;
  /** The tasks of each input's store. */
  readonly stores?: readonly number[];
  /** No user wrote them: the join is a step of another. */
  readonly isPlanners?: boolean;
}

/** The sum, over a join's rows, of a product with at most one factor from each input. */
export interface Measure {
  readonly column: Column;
  readonly factors: readonly Column[];
}

/** The columns that the aggregate of a SELECT ONLINE gives beside its own. The first step of planning does away with it. */
export interface Online {
  readonly progress: Column;
  /** What makes an estimate of a sum so far. */
  readonly scale: Column;
  /** Each of the estimates of two of its counts and sums. */
  readonly covariances: readonly { readonly of: readonly Column[]; readonly column: Column }[];
  /** Further up, the result's estimates, each with its low and its high bound. */
  readonly bounded: readonly (readonly Column[])[];
}

export type Plan =
  | {
      readonly kind: 'scan';
      readonly source: Source;
      /** Tells it from the query's other scans, in whatever order they are joined. */
      readonly ordinal?: number;
      readonly fields: readonly { readonly column: Column; readonly field: SourceField }[];
    }
  /** One row without columns, which always holds, or does so from the query's first input row on. */
  | { readonly kind: 'marker'; readonly from?: 'first' }
  /** A copy of each row for each variant whose constants it fits: see `sharing/family.ts`. */
  | (Unary & {
      readonly kind: 'fanOut';
      readonly variant: Column;
      readonly tests: readonly { readonly column: Column; readonly fn: Comparison }[];
      readonly holds?: Holding;
      readonly ownTime?: Column;
      readonly standsFor?: Column;
    })
  | (Unary & { readonly kind: 'filter'; readonly conditions: readonly Expr[] })
  | (Unary & { readonly kind: 'project'; readonly assignments: readonly Assignment[] })
  /** Gives each row a new interval, and drops it if that is empty. With no `start`, the row keeps its own. */
  | (Unary & {
      readonly kind: 'retime';
      readonly label: string;
      readonly start?: Expr;
      readonly end: Expr | 'instant' | 'forever';
      /** An instant is dropped unless it is earlier than this. */
      readonly before?: Column;
      /** The row's own time, by which a dropped row is known to have been late. */
      readonly ownTime?: Column;
      /** How many late rows a dropped one counts as. */
      readonly standsFor?: Column;
      /** If its rows are panes, how long those are at most. */
      readonly pane?: number;
      /** About how long a row stays, or for an instant, how far it is to the next one. */
      readonly lasts?: number;
      /** How much later than a row it is given, at most, a row that it gives can end. Without it there is no limit. */
      readonly reach?: number;
      /** The knob that IN_FORCE stands for. */
      readonly knob?: number;
      /** Whether rows leave in the order that they came, unless they are late. */
      readonly endsInOrder?: boolean;
      /** Set where its input has a copy of each row for each of several windows. */
      readonly hop?: Hop;
      readonly clocks?: readonly Clock[];
      readonly step?: Step;
      /** The step that estimates go by, where that is not `step`. */
      readonly grain?: number;
      /** What its writer may not expect, such as that Weir keeps all history, and how to avoid that. */
      readonly warning?: string;
    })
  /** The last `size` events of each key. One that is `deleted` only removes those before it. */
  | (Unary & {
      readonly kind: 'lastRows';
      readonly partitionBy: readonly Column[];
      readonly ties: readonly Column[];
      readonly size: number;
      readonly knob?: number;
      readonly slide: number;
      readonly deleted?: Column;
      /** In a table with times, each row's own. */
      readonly version?: Column;
    })
  | (Unary & {
      readonly kind: 'sessions';
      readonly partitionBy: readonly Column[];
      readonly time: Column;
      readonly gap: number;
      readonly bounds: readonly [Column, Column];
    })
  /** With `history`, both sides are events, and each meets all earlier ones: see `meet-in-history.ts`. */
  | {
      readonly kind: 'join';
      readonly type: JoinType;
      readonly left: Plan;
      readonly right: Plan;
      readonly conditions: readonly Expr[];
      readonly history?: boolean;
      readonly hints?: Hints;
      /** Why the joins below it are in this order. */
      readonly reason?: string;
      readonly at: number;
    }
  /**
   * An inner join of all its inputs at once. With `measures` it gives, in place of its rows, those sums for each value
   * of its `outputs`, perhaps in several parts. Only the last step of optimizing makes one.
   */
  | {
      readonly kind: 'multiJoin';
      readonly inputs: readonly Plan[];
      readonly conditions: readonly Expr[];
      readonly outputs: readonly Column[];
      readonly measures?: readonly Measure[];
      readonly hints?: Hints;
      readonly reason?: string;
      readonly at: number;
    }
  /** `emptyRow` says from when an aggregate without keys gives a row even for no input. */
  | (Unary & {
      readonly kind: 'aggregate';
      /** From a hint. */
      readonly tasks?: number;
      readonly keys: readonly Column[];
      readonly aggregates: readonly AggregateCall[];
      readonly emptyRow?: 'always' | 'first';
      /** Each group is taken back so long `after` the time in one of its keys. None of its rows comes later. */
      readonly until?: { readonly column: Column; readonly after: number };
      readonly online?: Online;
      readonly at: number;
    })
  /** Every input has all of `columns`. */
  | { readonly kind: 'union'; readonly inputs: readonly Plan[]; readonly columns: readonly Column[] }
  /** `count` copies of each row, numbered from 0. */
  | (Unary & { readonly kind: 'copies'; readonly count: Column; readonly ordinal?: Column })
  | (Unary & { readonly kind: 'unnest'; readonly array: Column; readonly element: Column; readonly ordinal: Column })
  /** Window functions over a relation. Rows whose first ranking passes `limit` are dropped. */
  | (Framed & { readonly kind: 'over'; readonly limit?: number; readonly at: number })
  /** Window functions over the events so far, in time order. */
  | (Framed & { readonly kind: 'running'; readonly lag: number; readonly at: number })
  | (Unary & { readonly kind: 'changes'; readonly keep: 'inserts' | 'deletes' })
  | (Unary & { readonly kind: 'repeat'; readonly steps: readonly Step[] });

export type PlanOf<Kind extends Plan['kind']> = Extract<Plan, { kind: Kind }>;

export function inputsOf(plan: Plan): readonly Plan[] {
  if (plan.kind === 'join') return [plan.left, plan.right];
  if ('inputs' in plan) return plan.inputs;
  return 'input' in plan ? [plan.input] : [];
}

export function mapInputs(plan: Plan, map: (input: Plan) => Plan): Plan {
  if (plan.kind === 'join') return { ...plan, left: map(plan.left), right: map(plan.right) };
  if ('inputs' in plan) return { ...plan, inputs: plan.inputs.map(map) };
  return 'input' in plan ? { ...plan, input: map(plan.input) } : plan;
}

/** Rebuilds a plan from the leaves up. */
export function transform(plan: Plan, visit: (plan: Plan) => Plan): Plan {
  return visit(mapInputs(plan, (input) => transform(input, visit)));
}

export function nodesOf(plan: Plan): Plan[] {
  const nodes: Plan[] = [];
  const visit = (node: Plan): void => {
    nodes.push(node);
    inputsOf(node).forEach(visit);
  };
  visit(plan);
  return nodes;
}

/** Makes a function of a plan compute once for each node. */
export function cached<Result>(compute: (plan: Plan) => Result): (plan: Plan) => Result {
  const results = new WeakMap<Plan, Result>();
  return (plan) => {
    if (!results.has(plan)) results.set(plan, compute(plan));
    return results.get(plan) as Result;
  };
}

export const columnsOf: (plan: Plan) => readonly Column[] = cached((plan) => {
  switch (plan.kind) {
    case 'scan':
      return plan.fields.map(({ column }) => column);
    case 'marker':
      return [];
    case 'project':
      return plan.assignments.map(({ column }) => column);
    case 'union':
      return plan.columns;
    case 'multiJoin':
      return [...plan.outputs, ...(plan.measures ?? []).map(({ column }) => column)];
    case 'aggregate':
      return [...plan.keys, ...addedColumns(plan)];
    case 'join':
      return joinColumns(plan);
    default:
      return [...columnsOf(plan.input), ...addedColumns(plan)];
  }
});

/** Those of inner joins come in one order however the joins are ordered, so that what follows is the same in every plan. */
function joinColumns({ type, left, right }: PlanOf<'join'>): readonly Column[] {
  if (type === 'semi' || type === 'anti') return columnsOf(left);
  const both = [...columnsOf(left), ...columnsOf(right)];
  return type === 'inner' ? both.sort((a, b) => a.id - b.id) : both;
}

function addedColumns(plan: Plan): readonly Column[] {
  switch (plan.kind) {
    case 'aggregate': {
      const { aggregates, online } = plan;
      const given = [...aggregates, ...(online?.covariances ?? [])].map(({ column }) => column);
      return online ? [...given, online.progress, online.scale] : given;
    }
    case 'over':
    case 'running':
      return [...plan.aggregates, ...plan.positions].map(({ column }) => column);
    case 'fanOut':
      return [plan.variant];
    case 'sessions':
      return plan.bounds;
    case 'copies':
      return plan.ordinal ? [plan.ordinal] : [];
    case 'unnest':
      return [plan.element, plan.ordinal];
    default:
      return [];
  }
}

/** The columns that this node itself reads. */
export function columnsRead(plan: Plan): readonly Column[] {
  switch (plan.kind) {
    case 'filter':
    case 'join':
    case 'multiJoin':
      return plan.conditions.flatMap(columnsIn);
    case 'project':
      return plan.assignments.flatMap(({ expr }) => columnsIn(expr));
    case 'retime':
      return [plan.start, plan.end, plan.before, plan.ownTime, plan.standsFor].flatMap((expr) =>
        typeof expr === 'object' ? columnsIn(expr) : [],
      );
    case 'lastRows':
      return [...plan.partitionBy, ...plan.ties, ...[plan.deleted, plan.version].flatMap((each) => each ?? [])];
    case 'fanOut':
      return [
        ...plan.tests.map(({ column }) => column),
        ...[plan.ownTime, plan.standsFor].flatMap((each) => each ?? []),
      ];
    case 'sessions':
      return [...plan.partitionBy, plan.time];
    case 'aggregate':
      return [...plan.keys, ...plan.aggregates.flatMap(argumentsOf)];
    case 'copies':
      return [plan.count];
    case 'unnest':
      return [plan.array];
    case 'over':
    case 'running':
      return [
        ...plan.partitionBy,
        ...plan.orderBy.map(({ column }) => column),
        ...plan.ties,
        ...plan.aggregates.flatMap(argumentsOf),
        ...plan.positions.flatMap(({ args }) => args),
      ];
    default:
      return [];
  }
}

/** The columns that a correlated subquery takes from the queries around it. */
export const outerColumns: (plan: Plan) => readonly Column[] = cached((plan) => {
  const provided = idsOf(inputsOf(plan).flatMap(columnsOf));
  const own = columnsRead(plan).filter(({ id }) => !provided.has(id));
  return distinctColumns([...own, ...inputsOf(plan).flatMap(outerColumns)]);
});

export function filter(input: Plan, conditions: readonly Expr[]): Plan {
  return conditions.length === 0 ? input : { kind: 'filter', input, conditions };
}

/** By the ids of their columns, as `substitute` takes them. */
export function definitionsOf(assignments: readonly Assignment[]): Map<number, Expr> {
  return new Map(assignments.map(({ column, expr }) => [column.id, expr]));
}

export function keep(column: Column): Assignment {
  return { column, expr: column };
}

export function project(input: Plan, assignments: readonly Assignment[]): Plan {
  return { kind: 'project', input, assignments };
}

/** Adds computed columns to those that `input` has. */
export function extend(input: Plan, assignments: readonly Assignment[]): Plan {
  return assignments.length === 0 ? input : project(input, [...columnsOf(input).map(keep), ...assignments]);
}
