import type { Slice, SpecOf } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import type { UserModule } from '../expr/user-functions.js';
import { type Durable, NO_FIELDS } from '../memory/durable.js';
import type { SharedRows } from '../state/shared-rows.js';
import type { Tuning } from '../time/tuning.js';

/**
 * A synchronous state machine over batches. It has no timer, promise or clock, so its output is a function of its
 * input. Its state can be saved between calls.
 *
 * Callers consume each returned iterable to its end before the next call. Outputs may be empty batches. Whenever
 * it has given one, the arrays of its state may spill and be replaced, so it must not keep one in a variable across a yield.
 */
export interface Operator extends Durable {
  readonly rowsStored: number;
  readonly pairsTested?: number;
  /** It does better with all the rows that are due at once than with a batch at a time. */
  readonly takesAllDue?: boolean;
  /** For a join that chooses them, the order in which each input's rows now probe the others. */
  readonly probeOrders?: readonly string[];
  /** The end of the first window that it holds open, or Infinity. */
  readonly nextEnd?: number;
  /** What the query's user should know of its output. */
  readonly notices?: ReadonlySet<string>;
  /** For a store, what the tasks beside it read. */
  readonly shared?: SharedRows;
  /** For a join of two, the rows of each side. */
  readonly sidesStored?: readonly number[];
  /** For a join, the rows of an input that still hold at `time`, as if they had come just before. They share its memory. */
  rowsAt?(port: number, time: number, slice?: Slice): Batch;
  /** For a join, stores rows whose matches have been given already. */
  load?(inputs: readonly Batch[]): void;
  /** In place of `load`, for one whose output depends on which task has which rows. It gives the difference, at `time`. */
  reload?(inputs: readonly Batch[], time: number): Iterable<Batch>;
  /** For a join, from now on rows only probe what it has, and are not stored. */
  stopStoring?(): void;
  /** For a join, forgets a slice of an input's rows. */
  shed?(port: number, slice: Slice): void;
  /** For one that gives changes, the rows that it has given and not taken back, as if they came at `time`. `ids` are some of its entries. */
  given?(time: number, ids?: Int32Array): Batch;
  /** For a fan-out, takes the variants that it has in the next plan. Rows that it holds follow at the instant before `since`. */
  amend?(spec: SpecOf<'fanOut'>, since: number): void;
  /** It has no place in the next plan. */
  retire?(): void;
  /**
   * Takes one batch for each input. Unless the plan says that they may be early, rows come in order of their start,
   * across inputs and calls, and one instant may span calls. Every row that starts before `complete` is in this
   * call or an earlier one.
   */
  accept(inputs: readonly Batch[], complete: number): Iterable<Batch>;
  /** No row that starts before `watermark` will follow. The operator gives all its output for those instants. */
  advance(watermark: number): Iterable<Batch>;
}

export interface OperatorContext {
  /** Operators that can give many rows for one stop near this size, so that backpressure can act. */
  readonly batchSize: number;
  readonly functions: UserModule;
  readonly tuning: Tuning;
  /** Which of its component's tasks it runs in, and how many there are. */
  readonly task: number;
  readonly tasks: number;
  /** The rows of the store that it runs beside, if any. */
  readonly beside?: SharedRows;
  /** Reports a row that failed. Throws if the query must stop. */
  setAside(error: unknown, weight: number, describe?: () => string, variant?: number): void;
  /** Reports late rows whose window had already closed. */
  missedWindow(rows: number, miss: Miss, describe: () => string, variant?: number): void;
}

/** Names late rows by their own `time`, and the `start` that they were given. For a pane, those stand for a `span` of each. */
export interface Miss {
  readonly time: number;
  readonly start: number;
  readonly span: number;
}

export const NOTHING: readonly Batch[] = [];

export abstract class StatelessOperator implements Operator {
  readonly saved = NO_FIELDS;
  readonly rowsStored = 0;

  abstract accept(inputs: readonly Batch[]): Iterable<Batch>;

  advance(): Iterable<Batch> {
    return NOTHING;
  }
}
