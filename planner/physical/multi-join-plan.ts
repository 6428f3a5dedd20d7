/** The operators that join any number of inputs. A set of inputs is a whole number with a bit for each. */
import type { Expr } from '../logical/expr.js';
import type { SqlType } from '../logical/types.js';
import type { Buckets, Limit } from './plan.js';

export interface JoinInput {
  readonly types: readonly SqlType[];
  /** A row with NULL in one of these columns matches nothing. */
  readonly required: readonly number[];
  readonly retracts: boolean;
}

/** How rows are found. The `keys` must equal those looked for, except for the last, which `band` or `limits` are about. */
export interface IndexSpec {
  readonly keys: readonly number[];
  readonly band?: Buckets;
  readonly limits?: readonly Limit[];
}

/** What must hold between some inputs. The steps of any probe order follow from it. */
export interface TieSpec {
  /** For each value that must be equal in several inputs, its column in each input, or null. */
  readonly equalities: readonly (readonly (number | null)[])[];
  /** The narrowest first: the `columns` of the input `from` can be looked up in an index of the input `to`. */
  readonly ranges: readonly {
    readonly from: number;
    readonly to: number;
    readonly columns: readonly number[];
    readonly index: IndexSpec;
  }[];
  /** Their columns are counted through all the inputs. */
  readonly tests: readonly { readonly inputs: number; readonly condition: Expr }[];
}

/** A combination of rows lies in one cell of a cube, and only the task that owns that cell may give it. */
export interface Ownership {
  readonly side: number;
  /** For each input, the column with a row's coordinate. */
  readonly columns: readonly number[];
  /** By cell, with the first input's coordinate as the highest digit. */
  readonly owners: readonly number[];
}

/** The order in which a join that merges keeps the rows of all its inputs: by a hash of their `groups`, and then by `key`. */
export interface MergeOrder {
  /** For each input, the columns that must be equal in all. */
  readonly groups: readonly (readonly number[])[];
  /** For each input. In a match, each other input's `key` is at most this one's `reach` plus its `slack` for that input. */
  readonly sweep?: readonly { readonly key: number; readonly reach: number; readonly slack: readonly number[] }[];
}

/** A row of `input` changes `view` by its product with the entries that it matches in the views that it `reads`. */
export interface ViewUpdate {
  readonly input: number;
  readonly view: number;
  readonly reads: readonly number[];
  /** Between the row and those views. */
  readonly ties: TieSpec;
  /** The view's keys, counted through the columns of the row and of those views. */
  readonly keys: readonly number[];
}

export type MultiJoinBody =
  /** Stores its inputs and nothing else. `outputs` are counted through all their columns. */
  | {
      readonly kind: 'multiJoin';
      readonly inputs: readonly JoinInput[];
      readonly names: readonly string[];
      readonly ties: TieSpec;
      /** For each input, the others in the order that its rows probe them. It is empty if they need not. */
      readonly orders: readonly (readonly number[])[];
      /** Whether a task may change those orders. */
      readonly adapts: boolean;
      /** The input whose rows are events that only probe, once all else of their instant is stored. */
      readonly driver?: number;
      readonly ownership?: Ownership;
      /** With it, rows are kept in sorted runs and not in indexes, and `ties` has only tests. */
      readonly merge?: MergeOrder;
      readonly outputs: readonly number[];
    }
  /** Takes changes, and gives the last view as changes: its keys, and then its measures. */
  | {
      readonly kind: 'views';
      readonly inputs: readonly JoinInput[];
      /** A measure sums a product. This is each input's column in it, or null for 1. */
      readonly measures: readonly (readonly (number | null)[])[];
      /** The types of each one's keys. */
      readonly views: readonly (readonly SqlType[])[];
      readonly updates: readonly ViewUpdate[];
    }
  /** Keeps rows for the components beside it. Its rows either have ends or are taken back, never both. */
  | {
      readonly kind: 'store';
      readonly input: JoinInput;
      /** In a ring, a task passes a row to the next after so many milliseconds, or when it has more than its share. */
      readonly slice?: number | 'share';
    }
  /** Joins its rows to the store beside it, as that was at their time. Columns count its own, then the store's. */
  | {
      readonly kind: 'probe';
      readonly required: readonly number[];
      readonly ties: TieSpec;
      /** Whether the store's rows of an instant come before its own. */
      readonly seesInstant: boolean;
      readonly outputs: readonly number[];
    }
  /** Adds a column with a number below `side`, for each number equally often. */
  | { readonly kind: 'coordinate'; readonly side: number; readonly retracts: boolean };
