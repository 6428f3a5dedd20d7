/** What the tasks of a running plan leave for those of the next. */
import type { Chunks } from '../checkpoint/encoding.js';
import type { TaskAddress } from '../exchange/wiring.js';
import type { Movable } from '../state/movable.js';

/** Rows for an input of a join, as one packed batch, or a saved operator that has just the entries that move. */
export type Parcel = { readonly to: TaskAddress; readonly chunks: Chunks } & (
  | { readonly input: number }
  | { readonly operator: number }
);

/** Entries that stay on their worker are not packed. */
export interface Share {
  readonly to: TaskAddress;
  readonly operator: number;
  readonly from: Movable;
  readonly ids: Int32Array;
}

/** Rows and entries. Those that stay on the task with the same number are not `moved`. */
export interface Traffic {
  moved: number;
  stayed: number;
}
