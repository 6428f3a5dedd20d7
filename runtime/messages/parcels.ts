/** What the tasks of a running plan leave for those of the next. */
import type { TaskAddress } from '../exchange/wiring.js';
import type { PackedPiece } from '../state/savepoint.js';

/** Rows for an input of a join, as one packed batch, or a piece of the savepoint that one of the handover's `states` moves. */
export type Parcel = { readonly to: TaskAddress } & (
  | { readonly input: number; readonly chunks: readonly ArrayBuffer[] }
  | ({ readonly move: number } & PackedPiece)
);

/** Rows and entries. Those that stay on the task with the same number are not `moved`. */
export interface Traffic {
  moved: number;
  stayed: number;
}
