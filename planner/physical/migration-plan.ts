/** What lets a running query change its plan. `planner/migration/methods.ts` explains how. */
import type { Expr } from '../logical/expr.js';
import type { MigrationMethod } from '../logical/settings.js';
import type { OperatorSpec, PhysicalPlan, Routing } from './plan.js';

/** Two operators of one query's plans hold the same state if they share a name. Equal subplans run once, and give it several. */
export interface StateLabel {
  readonly names: readonly string[];
  /** Which task an entry must be on: by the hash of these input columns, or by `routing`. Without it, any will do. */
  readonly placement?: { readonly keys: readonly number[]; readonly routing?: Routing };
}

/** In a savepoint, what an operator calls the columns of its input, and its aggregates. */
export interface StateNames {
  readonly columns: readonly string[];
  readonly aggregates: readonly string[];
}

/** The rows on an edge into a join. Edges of one query's plans have the same rows if these have the same name. */
export interface Content {
  readonly name: string;
  /** The inputs whose inner join they are, or just one. */
  readonly leaves: readonly string[];
  /** What each column is, and what the rows have been filtered by, in the terms that all plans share. */
  readonly columns: readonly Expr[];
  readonly filters: readonly Expr[];
  readonly ends: 'instant' | 'known' | 'never';
  readonly retracts: boolean;
  /** They go to views, which keep only their sums by key. */
  readonly isSummed?: boolean;
  /** They are the keys that a semi join has matched. Each is counted on the way once for every task that has a match. */
  readonly isCountedByTask?: boolean;
  /** If set, a `coordinate` operator with this side has added one more column. */
  readonly side?: number;
}

/** Where the query's one run of inner joins is complete: the component's operators up to there. */
export interface Box {
  readonly operators: readonly OperatorSpec[];
}

/** An `incoming` join lacks the results that an `outgoing` one gives. Nothing that is `warming` is published. */
export type Role = 'outgoing' | 'incoming' | 'warming';

/** What a plan that has two plans in it is for. */
export interface Transition {
  readonly method: MigrationMethod | 'epochs';
  readonly target: PhysicalPlan;
  /** When it began, and when the target can take over, in event time. */
  readonly since: number;
  readonly until: number;
  /** It can take over only once, or as soon as, its warming components have caught up. */
  readonly catchesUp?: 'too' | 'instead';
  /** It takes over once all the stored rows have moved, and this slice is the next. */
  readonly next?: Slice;
}

/** The rows whose hash leaves this remainder. */
export interface Slice {
  readonly index: number;
  readonly of: number;
}

export interface OperatorAddress {
  readonly component: number;
  readonly operator: number;
}

export interface EdgeAddress {
  readonly component: number;
  readonly input: number;
}

/** The rows that one join has stored, for another. `derive` makes the new edge's columns of the old one's. */
export interface RowMove {
  readonly from: EdgeAddress;
  readonly to: EdgeAddress;
  readonly derive: OperatorSpec;
  /** If set, only these move, and the join that they come from forgets them. */
  readonly slice?: Slice;
}

/** One operator's state, for another. Without `names`, the two have the same spec. */
export interface StateMove {
  readonly from: OperatorAddress;
  readonly to: OperatorAddress;
  readonly names?: { readonly from: StateNames; readonly to: StateNames };
  /** Only the entries move that meet these, which are about the columns of the first operator's input. */
  readonly conditions?: readonly Expr[];
  /** If set, they go from a shared window to a RANGE of this length, which only passes them on. */
  readonly length?: number;
}

/** How the steps of another query that have no state of their own are filled: from the rows that those before them hold. */
export interface Seeding {
  /** These give the rows that they hold, as if those had come just before. */
  readonly givers: readonly OperatorAddress[];
  /** These take such rows, which any other operator drops. The one after a component's last stands for its edges. */
  readonly takers: readonly OperatorAddress[];
  /** These edges carry them. */
  readonly edges: readonly EdgeAddress[];
  /** Whether they must all come at one instant. */
  readonly isAtOnce: boolean;
}

/** How the components of a new plan get their state from those of the running one. Any that it does not name start empty. */
export interface Handover {
  /** These go on as they are: the new id, and the old. */
  readonly kept: readonly (readonly [to: number, from: number])[];
  readonly states: readonly StateMove[];
  readonly rows: readonly RowMove[];
  /** These join the rows that they are handed, where others only store them. What they find goes by `rebuilt` edges alone. */
  readonly rebuilding: readonly number[];
  readonly rebuilt: readonly EdgeAddress[];
  /** These are parts of a component, on the same workers, and go on with `count` of its operators from the `first`. */
  readonly cut?: readonly {
    readonly to: number;
    readonly from: number;
    readonly first: number;
    readonly count?: number;
  }[];
  /** These start with the rows that the component before them has given and not taken back. */
  readonly seeded?: readonly number[];
  /** Only for a plan of another query. */
  readonly seeding?: Seeding;
  /** These feeds start a plan afresh, with or without the input that has been retained. */
  readonly warmed?: { readonly feeds: readonly number[]; readonly replays: boolean };
}

/** A change of plan at one instant. */
export interface Swap {
  readonly plan: PhysicalPlan;
  readonly handover: Handover;
}

/** What is known of a query that has been paused between two instants. */
export interface Pause {
  /** Every row before this has had all its effect, and no other has entered. */
  readonly time: number;
  /** All its input from this time on has been retained. */
  readonly retainedFrom: number;
  /** By the name of a join's input, when the last of its stored rows ends. Only if that was asked for. */
  readonly latestEnds: ReadonlyMap<string, number>;
}
