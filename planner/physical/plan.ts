/**
 * What the runtime runs. A plan is plain JSON, and these types are all that the runtime takes from the planner.
 * Columns are named by their position in an operator's input.
 *
 * Every row carries `start`, `end` and `weight`: it holds `weight` times during `[start, end)`. Where an end is not
 * known in advance it is infinite, and the row is taken back later by the same row with a negative weight. Rows of
 * that second form are called *changes*.
 */

import type { Volume } from '../cost/flows.js';
import type { AggregateFn } from '../logical/aggregate-calls.js';
import type { Source, SourceField } from '../logical/catalog.js';
import type { Expr } from '../logical/expr.js';
import type { Knob } from '../logical/knobs.js';
import type { JoinType, PositionCall, Step } from '../logical/plan.js';
import type { JoinStrategy } from '../logical/settings.js';
import type { SqlType } from '../logical/types.js';
import type { Frame } from '../sql/syntax.js';
import type { Box, Content, Role, StateLabel, Transition } from './migration-plan.js';
import type { MultiJoinBody } from './multi-join-plan.js';
import type { FanOutBody } from './sharing-plan.js';

export type { Volume } from '../cost/flows.js';
export type { SourceSample } from '../cost/statistics.js';
export type {
  Evaluate,
  EvaluateOver,
  FormatOptions,
  Source,
  SourceColumn,
  SourceField,
  UserFunction,
  Values,
} from '../logical/catalog.js';
export type { Call, Expr, Literal } from '../logical/expr.js';
export type { Step, WindowGrid } from '../logical/plan.js';
export type { JoinStrategy } from '../logical/settings.js';
export type { SqlType } from '../logical/types.js';
export type { Interval } from '../sql/durations.js';
export type { Frame } from '../sql/syntax.js';
export type {
  EdgeAddress,
  Handover,
  OperatorAddress,
  Pause,
  RowMove,
  Slice,
  StateLabel,
  StateMove,
  StateNames,
  Swap,
} from './migration-plan.js';
export type { IndexSpec, JoinInput, MergeOrder, Ownership, TieSpec, ViewUpdate } from './multi-join-plan.js';
export type { Variant } from './sharing-plan.js';

export interface Ordering {
  readonly column: number;
  readonly descending: boolean;
  readonly nullsFirst: boolean;
}

export interface AggregateSpec {
  readonly fn: AggregateFn;
  readonly type: SqlType;
  readonly args: readonly number[];
  readonly distinct: boolean;
  readonly filter?: number;
  readonly orderBy: readonly Ordering[];
  /** As in the logical plan; for a sum, its value when there is nothing to add. */
  readonly parameter?: number | string;
  /** The column that says when each row will be taken back, where that is mostly in the order that they came. */
  readonly leavesAt?: number;
}

export interface PositionSpec {
  readonly fn: PositionCall['fn'];
  readonly type: SqlType;
  readonly args: readonly number[];
}

export interface Timing {
  readonly start?: Expr;
  readonly end: Expr | 'instant' | 'forever';
  readonly before?: number;
  readonly ownTime?: number;
  readonly standsFor?: number;
  /** If its rows are panes, how long those are at most. */
  readonly pane?: number;
  /** If set, the expressions have one more column: this knob's value at the row's start. */
  readonly knob?: number;
  /** How much later than a row that it takes one that it gives can end, if there is a limit. */
  readonly reach?: number;
  /** Rows that end by then are dropped. */
  readonly neededAfter?: number;
}

interface Framed {
  readonly partitionBy: readonly number[];
  readonly orderBy: readonly Ordering[];
  readonly ties: readonly number[];
  readonly frame: Frame;
  readonly aggregates: readonly AggregateSpec[];
  readonly positions: readonly PositionSpec[];
}

/** A match needs `sign × own ≤ scale × other + offset`, give or take the rounding of numbers as large as `magnitude`. */
export interface Limit {
  readonly sign: 1 | -1;
  readonly scale: number;
  readonly offset: number;
  readonly magnitude: number;
}

/** `own × scales[0]` exceeds `other × scales[1]` by from `low` through `high`, which is less than `width`. */
export interface Buckets {
  readonly scales: readonly [number, number];
  readonly low: number;
  readonly high: number;
  readonly width: number;
  /** Values further from zero than this are too coarse for buckets, and share the outermost. */
  readonly furthest: number;
}

export interface JoinSide {
  readonly types: readonly SqlType[];
  readonly keys: readonly number[];
  /** If set, its last key need not equal the other side's, but lies in a band around it. */
  readonly band?: Buckets;
  /** If set, one or two last keys need not equal the other side's either, but keep these limits. */
  readonly limits?: readonly Limit[];
  readonly retracts: boolean;
  /** Where the rows are kept in a chain of indexes, how long they last at most. */
  readonly lasts?: number;
}

export type OperatorBody =
  | { readonly kind: 'calculate'; readonly conditions: readonly Expr[]; readonly outputs?: readonly Expr[] }
  | { readonly kind: 'retime'; readonly timing: Timing }
  /** Keeps rows that start in the future until then. */
  | { readonly kind: 'hold' }
  /** Turns intervals into changes. If it `tellsEnds`, to a result that is kept in partitions, rows still come with theirs. */
  | { readonly kind: 'expire'; readonly tellsEnds?: boolean }
  /** Adds up equal rows of each instant, and orders them: losses first, then by `orderBy`, then by value. */
  | { readonly kind: 'net'; readonly orderBy: readonly Ordering[] }
  | { readonly kind: 'toEvents'; readonly keep: 'inserts' | 'deletes' }
  /** If `marked`, its second input marks the query's first and last input rows. */
  | { readonly kind: 'repeat'; readonly steps: readonly Step[]; readonly marked: boolean }
  | {
      readonly kind: 'lastRows';
      readonly partitionBy: readonly number[];
      readonly ties: readonly number[];
      /** Or the knob that says it. */
      readonly size: number | { readonly knob: number };
      readonly slide: number;
      readonly deleted?: number;
      /** In a table with times, the column by which an older version is kept from replacing a newer one. */
      readonly version?: number;
    }
  | { readonly kind: 'sessions'; readonly partitionBy: readonly number[]; readonly time: number; readonly gap: number }
  | { readonly kind: 'copies'; readonly count: number; readonly numbered: boolean }
  | { readonly kind: 'unnest'; readonly array: number }
  /**
   * `condition` and `outputs` count the left side's columns, then the right's. The method `stores` has four inputs:
   * the left and the right rows that only probe, then the left and the right rows that are only stored.
   */
  | {
      readonly kind: 'join';
      readonly method: 'symmetric' | 'lookup' | 'counting' | 'stores';
      readonly type: JoinType;
      readonly sides: readonly [JoinSide, JoinSide];
      /** For each key, whether NULL matches NULL. */
      readonly nullsMatch: readonly boolean[];
      readonly condition?: Expr;
      readonly outputs: readonly number[];
    }
  | MultiJoinBody
  | FanOutBody
  /** Its second input, if any, says from when there is a row even for no input. */
  | {
      readonly kind: 'aggregate';
      readonly keys: readonly number[];
      readonly aggregates: readonly AggregateSpec[];
      readonly over: 'instants' | 'inserts' | 'changes';
      /** Each group is taken back so long `after` the time in this one of its keys. */
      readonly until?: { readonly key: number; readonly after: number };
    }
  /** Merges rows that agree in their first `keys` columns and their interval. With `holds`, it also does `hold`'s work. */
  | {
      readonly kind: 'combine';
      readonly keys: number;
      readonly aggregates: readonly AggregateSpec[];
      readonly holds: boolean;
    }
  | (Framed & { readonly kind: 'over'; readonly limit?: number; readonly retracts: boolean })
  /** The first `limit` rows of each partition, where no row leaves. If `numbered`, it adds their ROW_NUMBER. */
  | (Pick<Framed, 'partitionBy' | 'orderBy' | 'ties'> & {
      readonly kind: 'bestRows';
      readonly limit: number;
      readonly numbered: boolean;
    })
  | (Framed & { readonly kind: 'running'; readonly lag: number });

/** `types` are those of its first input, and `text` is its line in EXPLAIN, if it needs one. */
export type OperatorSpec = OperatorBody & {
  readonly types: readonly SqlType[];
  readonly text?: string;
  /** What it is expected to give. */
  readonly volume?: Volume;
  /** What an aggregate is expected to hold beside its groups. */
  readonly valuesKept?: { readonly count: number; readonly bytes: number };
  /** For one that is no join, and holds something from one instant to the next. */
  readonly state?: StateLabel;
};

export type SpecOf<Kind extends OperatorSpec['kind']> = Extract<OperatorSpec, { kind: Kind }>;

/**
 * `forward` keeps a row on the task with the same number. `spread` deals out rows, and `round_robin` whole batches.
 * `next` leads from each task to the following one of the same component. `beside` carries no rows: it puts each task
 * on the worker of a store's task, whose rows it reads, and keeps it from getting ahead of that.
 */
export type Scheme = JoinStrategy | 'spread' | 'single' | 'forward' | 'round_robin' | 'next' | 'beside';

/** A value as a routing names it. NULL is null. */
export type Key = number | string | null;

/**
 * Who receives each row, as a table. A row falls in one class, takes one of that class's choices, and goes to every
 * task of that choice. Without `by` there is one class.
 */
export interface Routing {
  readonly by?: /** A class for each known key, and then those over which all other keys are hashed. */
    | { readonly kind: 'key'; readonly known: readonly (readonly Key[])[] }
    /** Each key is hashed to a number below its size. Those are the digits of the class, the first the highest. */
    | { readonly kind: 'digits'; readonly sizes: readonly number[]; readonly seeds: readonly number[] }
    /** `scale` times the key falls in the class after the last cut that it reaches. NULL is dropped, or else least. */
    | {
        readonly kind: 'range';
        readonly scale: number;
        readonly cuts: readonly number[];
        readonly keepsNulls: boolean;
      };
  readonly classes: readonly (readonly (readonly number[])[])[];
}

export interface ComponentInput {
  readonly from: number;
  readonly scheme: Scheme;
  readonly keys: readonly number[];
  /** For `hash`: whether a key stays on its task, as far as it can, when there are more tasks or fewer. */
  readonly isConsistent?: boolean;
  /** For `spread`, and for every join strategy but `hash` and `broadcast`. */
  readonly routing?: Routing;
  /** Whether a row may be taken back, which must then take the choice that it took before. */
  readonly retracts?: boolean;
  /** If set, that choice goes by so many leading columns, and not by all. */
  readonly chosenBy?: number;
  /** The columns that a join compares, of which its senders keep a sample. */
  readonly watched?: readonly { readonly column: number; readonly name: string; readonly type: SqlType }[];
  /** For an edge into a join. It has several where equal subplans run once. */
  readonly contents?: readonly Content[];
  /** Which input of the first operator it feeds. Several that feed the same one are a union. */
  readonly port: number;
  readonly text: string;
}

export type Feed = { readonly text: string; readonly volume?: Volume } & (
  | { readonly kind: 'scan'; readonly source: number; readonly fields: readonly SourceField[] }
  | { readonly kind: 'marker'; readonly from: 'always' | 'first' | 'span' }
);

/** Over all its tasks. */
export interface ComponentEstimate {
  readonly rowsIn: number;
  readonly rowsOut: number;
  readonly rowsStored: number;
  readonly stateBytes: number;
  readonly busyMillis: number;
  /** Rows in plus rows out, on the busiest task of a join. */
  readonly busiest?: number;
  /** The part of `busyMillis` that goes to a join, and the busiest task's share of that. */
  readonly join?: { readonly millis: number; readonly peak: number };
}

export interface Component {
  readonly id: number;
  readonly parallelism: number;
  /** A component has either a feed from outside the plan, or inputs. */
  readonly feed?: Feed;
  readonly inputs: readonly ComponentInput[];
  readonly operators: readonly OperatorSpec[];
  readonly strategy?: JoinStrategy;
  /** How many workers further on than usual its first task runs. */
  readonly shift?: number;
  /** Why the optimizer made it so. */
  readonly reasons?: readonly string[];
  readonly estimate?: ComponentEstimate;
  readonly box?: Box;
  readonly role?: Role;
  /** In one query's view of a shared plan, how many others use it, and the names of the first few. */
  readonly sharedWith?: { readonly queries: number; readonly names: readonly string[] };
  /** Its join stores no more rows. */
  readonly onlyProbes?: boolean;
}

export type FirstStep = 'combine' | 'inner' | 'semi';

export interface ResultColumn {
  readonly name: string;
  readonly type: SqlType;
}

/** How a SELECT ONLINE reads its files. */
export interface Sampling {
  readonly seed: number;
  /** They have the times from 1 on. */
  readonly steps: number;
  /** By name, for each source that is read in steps, the share that has been read after each. */
  readonly shares: Readonly<Record<string, readonly number[] | undefined>>;
  /** For a pilot, which reads only one step: at each time, its bounds are those that these shares would give. */
  readonly trials?: Sampling['shares'];
  /** For each estimate, its column and those of its bounds. */
  readonly bounded: readonly (readonly number[])[];
  /** It ends once each estimate is known to within this share. */
  readonly precision?: number;
}

/** A grid of partitions for a large result. An `epoch` is in milliseconds, or in rows. */
export interface ResultPartitions {
  readonly rows: number;
  readonly columns: number;
  readonly by: 'time' | 'count';
  readonly epoch: number;
}

export interface PhysicalPlan {
  readonly kind: 'events' | 'relation';
  /** The last component gives these, followed by the `unshown` ones that only ORDER BY or those who read it need. */
  readonly columns: readonly ResultColumn[];
  readonly unshown: readonly SqlType[];
  /** Whether its readers are given those too. */
  readonly keepsUnshown?: true;
  readonly orderBy: readonly Ordering[];
  /** Columns on which no two rows of a relation agree, if some are known. */
  readonly key?: readonly number[];
  /** It gives rows when windows close, and takes none back as time passes. So the end of its input completes its result. */
  readonly closesWindows?: true;
  readonly sources: readonly Source[];
  /** Inputs come before their consumers, and `id` is the position counted from 1. */
  readonly components: readonly Component[];
  /** In a plan that has several results, the component that gives each, or 0 once it has gone. Otherwise the last does. */
  readonly outputs?: readonly number[];
  /** For each output that was added while it ran, the number of the query that it was added for. */
  readonly grafts?: Readonly<Record<number, number | undefined>>;
  /** There, for each source, those that every query which reads it reads too. It follows only those when it is silent. */
  readonly companions?: readonly (readonly number[])[];
  /** The milliseconds of event time that the estimates cover. */
  readonly horizon?: number;
  readonly batchSize: number;
  readonly onError: 'set_aside' | 'fail';
  readonly warnings: readonly string[];
  readonly knobs?: readonly Knob[];
  readonly sampling?: Sampling;
  readonly partitions?: ResultPartitions;
  /** Labels mean the same in two plans only if this is the same. */
  readonly lineage?: string;
  /** The aggregates and joins that are done in two steps, by names that all plans share, each with its first step. */
  readonly firstSteps?: Readonly<Record<string, FirstStep | undefined>>;
  /** For how many milliseconds of event time its input is kept, to be replayed into another plan. */
  readonly retains?: number;
  /** Which of the query's settings it was made for, counted from 0. */
  readonly revision?: number;
  readonly transition?: Transition;
}
