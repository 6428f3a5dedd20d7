import type { Problem } from './error.js';

/** What the API gives. docs/api.md explains each field. */

/** A whole number beyond 2^53 is a bigint, and a DECIMAL with more digits than a number holds is a string. */
export type Value = null | boolean | number | bigint | string | readonly Value[] | { readonly [key: string]: Value };
export type AnyRow = Readonly<Record<string, Value>>;

export interface Column {
  readonly name: string;
  readonly type: string;
}

export interface SortKey {
  readonly column: string;
  readonly descending: boolean;
  readonly nullsFirst: boolean;
}

export interface Schema {
  readonly kind: 'events' | 'relation';
  readonly columns: readonly Column[];
  readonly orderBy?: readonly SortKey[];
}

export interface Change<Row = AnyRow> {
  /** Epoch milliseconds. */
  readonly time: number;
  /** How many copies of the row come or, if it is negative, go. */
  readonly diff: number;
  readonly row: Row;
}

/** Whole instants, up to and including `time`. */
export interface Update<Row = AnyRow> {
  readonly schema: Schema;
  readonly time: number | null;
  /** If it is there, drop what you hold: this is the result before `changes`. */
  readonly snapshot?: readonly Row[];
  readonly changes: readonly Change<Row>[];
  /** For a query with elastic windows, any settings that are new to this connection. */
  readonly settings?: readonly WindowSettings[];
}

/** The elastic windows of a query, for the rows that take effect from `time` on. That is null for its first settings. */
export interface WindowSettings {
  readonly time: number | null;
  /** In milliseconds, or in rows. */
  readonly windows: readonly {
    readonly stream: string;
    readonly kind: 'range' | 'rows' | 'granularity';
    readonly value: number;
    readonly min: number;
    readonly max: number;
  }[];
}

/** A change of plan. */
export interface Adaptation {
  readonly number: number;
  readonly state: 'waiting' | 'running' | 'done' | 'abandoned';
  readonly method: string;
  readonly reason: string;
  /** Why it was abandoned. */
  readonly problem?: string;
  /** The two plans, as EXPLAIN shows them. */
  readonly from: string;
  readonly to: string;
  /** By the wall clock. */
  readonly startedAt: number;
  /** In event time: when it began, and when it ended or is expected to. */
  readonly since?: number | null;
  readonly until?: number | null;
  /** From 0 to 1. */
  readonly progress: number;
  readonly pauseMillis: number;
  readonly rowsMoved: number;
  readonly rowsStayed: number;
}

/** Of a result that is kept in partitions, which are counted line by line. */
export interface PartitionStatus {
  readonly grid: readonly [lines: number, columns: number];
  /** The different rows in each. */
  readonly rows: readonly number[];
  /** Those to which rows have come in the latest epoch, and those in which rows that left were looked for. */
  readonly entered: readonly number[];
  readonly searched: readonly number[];
}

export interface NodeStatus {
  readonly id: string;
  readonly host: string;
  readonly coordinates: boolean;
  readonly workers: number;
  /** One of a shared plan is listed under the first of its queries, with the number of the others. */
  readonly tasks: readonly {
    readonly query: string;
    readonly sharedWith: number;
    readonly component: number;
    readonly task: number;
    readonly rowsIn: number;
    readonly rowsStored: number;
    readonly stateBytes: number;
  }[];
}

export interface ClusterStatus {
  /** Null for a lone server. */
  readonly name: string | null;
  readonly nodes: readonly NodeStatus[];
}

export interface Settings {
  readonly parallelism?: number | 'auto';
  readonly join_strategy?: string;
  readonly batch_size?: number;
  readonly migration?: string;
  readonly adaptation?: 'on' | 'off';
  readonly sharing?: 'on' | 'off';
  readonly isolation?: 'latest' | 'window';
  readonly priority?: number;
  readonly spill?: 'if_needed' | 'expected';
  readonly result_partitions?: string;
  readonly local_join?: 'auto' | 'index' | 'merge';
  readonly task_memory?: number | string;
  readonly default_window?: 'history' | 'now';
  readonly on_error?: 'set_aside' | 'fail';
  /** A share, like 0.99 or '99%'. */
  readonly confidence?: number | string;
  /** A share, or 'exact'. */
  readonly precision?: number | string;
  readonly seed?: number;
}

export interface Receipt {
  readonly accepted: number;
  readonly late: number;
  readonly rejected: readonly { readonly index: number; readonly message: string; readonly line?: number }[];
}

export interface Rows<Row = AnyRow> {
  readonly columns: readonly Column[];
  readonly rows: readonly Row[];
}

/** How a one-off SELECT read the result of a running query. */
export interface LiveRead {
  readonly query: string;
  /** `counts` is for the values of an index, each with how often it occurs. */
  readonly how: 'scan' | 'lookup' | 'counts';
  readonly index?: string;
  readonly rowsRead: number;
  /** How often it began again, because rows that it had read were changed. */
  readonly restarts: number;
}

/** Which fields it has depends on the statement. */
export interface StatementResult<Row = AnyRow> extends Partial<Rows<Row>>, Partial<Receipt> {
  readonly time?: number | null;
  /** As in a query's status. */
  readonly since?: number;
  readonly reads?: readonly LiveRead[];
  readonly message?: string;
  readonly warnings?: readonly string[];
  readonly id?: string;
  readonly text?: string;
  readonly plan?: PlanStatus;
}

export interface TaskStatus {
  readonly rowsIn: number;
  readonly rowsOut: number;
  readonly rowsStored: number;
  readonly mostStored: number;
  /** The part of `stateBytes` that is on disk, if any. */
  readonly spilledBytes?: number;
  readonly stateBytes: number;
  readonly busyMillis: number;
  readonly pairsTested?: number;
  /** In a join of many inputs, the order in which each one's rows now probe the others. */
  readonly probeOrders?: readonly string[];
}

/** How many other queries there are, and the names of the first ten. */
export interface Others {
  readonly queries: number;
  readonly names: readonly string[];
}

export interface ComponentStatus {
  readonly id: number;
  readonly operators: readonly string[];
  readonly parallelism: number;
  readonly inputs: readonly { readonly from: number; readonly scheme: string }[];
  readonly strategy?: string;
  /** While the query has two plans. */
  readonly role?: 'outgoing' | 'incoming' | 'warming';
  readonly reasons?: readonly string[];
  readonly sharedWith?: Others;
  readonly expected?: Omit<TaskStatus, 'mostStored' | 'spilledBytes' | 'pairsTested' | 'probeOrders'>;
  readonly tasks: readonly TaskStatus[];
  readonly latencyMillis?: number;
  readonly replicationFactor?: number;
  readonly skewDegree?: number;
}

export interface PlanStatus {
  readonly components: readonly ComponentStatus[];
  readonly networkFactor?: number;
}

export interface InputStatus {
  readonly name: string;
  readonly rows: number;
  readonly late: number;
  /** By how much the latest of those was. Like the lengths below, it is in milliseconds. */
  readonly mostLate: number;
  readonly setAside: number;
  readonly watermark: number | null;
  readonly caughtUp: boolean;
  /** These four only for a declared source with a clock. `lateness` is the one in force, with what has been learned. */
  readonly lateness?: number;
  readonly learnedLateness?: number;
  /** How long this query takes its silence for a pause. */
  readonly patience?: number;
  readonly live?: boolean;
  readonly lag?: number;
  readonly share?: number;
  readonly problem?: string;
}

export interface Waiting {
  /** The declared stream or table that holds the query back, through any named queries. */
  readonly source: string;
  /** The wall clock at which the wait ends if nothing more comes, if it does. */
  readonly until: number | null;
  readonly reason: string;
}

export interface QueryInfo extends Pick<Schema, 'kind' | 'columns'> {
  readonly id: string;
  readonly name: string;
  readonly warnings: readonly string[];
  /** Where its history begins, if the named queries that it reads had lost what came before. */
  readonly since?: number;
}

export interface QueryStatus extends QueryInfo {
  readonly sql: string;
  readonly status: 'running' | 'retrying' | 'paused' | 'finished' | 'failed';
  /** The status in a sentence. */
  readonly message: string;
  readonly error?: { readonly code: string; readonly message: string };
  readonly watermark: number | null;
  readonly waitingFor: readonly string[];
  readonly waiting?: Waiting;
  /** Whether it waits for stalled producers, and the readers for whose sake it does. */
  readonly patient: boolean;
  readonly patientFor?: readonly string[];
  readonly late: number;
  readonly missedWindow: number;
  readonly setAside: number;
  readonly inputs: readonly InputStatus[];
  readonly restarts: number;
  readonly checkpoint?: {
    readonly time: number | null;
    readonly bytes: number;
    readonly written: number;
    readonly problem?: string;
  };
  readonly sink?: { readonly connector: string; readonly mode: string; readonly written: number };
  readonly options?: Settings;
  /** The latest ten, oldest first. */
  readonly adaptations: readonly Adaptation[];
  readonly settings?: WindowSettings;
  /** If it runs in a graph that may serve others. `changes` are those that it has been given. */
  readonly sharing?: Others & { readonly graph: string; readonly changes: number };
  /** For a named query: how far each reader has come, and the bytes of changes that are kept for it. */
  readonly readers?: readonly { readonly name: string; readonly time: number | null; readonly heldBytes: number }[];
  readonly partitions?: PartitionStatus;
  /** While a new definition is being warmed beside it. */
  readonly replacement?: ReplacementStatus;
  /** The instant from which it has had its present SQL, if that has been replaced. */
  readonly replacedAt?: number;
  readonly plan: PlanStatus;
}

export interface ReplacementStatus {
  readonly sql: string;
  readonly from: 'state' | 'sources';
  /** The progress in a sentence. */
  readonly message: string;
  readonly watermark: number | null;
  /** The rows that it has read and, where the sources tell, those that it has yet to. */
  readonly rows: number;
  readonly lag?: number;
}

/** What a script does to one object. One that is replaced keeps its state, and one that is rebuilt reads its sources again. */
export interface ObjectChange {
  readonly name: string;
  readonly kind: 'stream' | 'table' | 'view' | 'query' | 'sink';
  readonly action: 'create' | 'keep' | 'alter' | 'replace' | 'rebuild' | 'drop' | 'refuse';
  /** Why, or what changes. */
  readonly detail?: string;
  /** For one that is refused. */
  readonly error?: Problem;
}

export interface ApplyOptions {
  /** Only says what would be done. */
  readonly dryRun?: boolean;
  /** Drops what the script lacks. */
  readonly prune?: boolean;
}

export interface Applied {
  readonly changes: readonly ObjectChange[];
  readonly warnings: readonly string[];
}

export interface StreamInfo {
  readonly name: string;
  readonly kind: 'stream' | 'table';
  readonly connector: 'embedded' | 'file' | 'kafka' | 'query';
  readonly columns: readonly Column[];
  readonly sql: string;
  readonly readBy: readonly string[];
  readonly rows?: number;
  readonly late?: number;
  readonly setAside?: number;
  readonly watermark?: number | null;
}

export interface Rejects {
  readonly count: number;
  /** How many of them came too late for their window, if any. */
  readonly missed?: number;
  readonly rejects: readonly {
    readonly message: string;
    readonly missed?: true;
    readonly line?: number;
    readonly partition?: number;
    readonly offset?: number;
    readonly record?: string;
  }[];
}
