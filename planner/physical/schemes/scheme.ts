/** A partitioning scheme says which tasks receive each row of a two-way join. Every pair that can match meets on just one. */

import type { JoinWork, Load } from '../../cost/join-cost.js';
import type { KeyModel } from '../../cost/selectivity.js';
import { count } from '../../count.js';
import type { Band } from '../../logical/bands.js';
import type { Expr } from '../../logical/expr.js';
import type { Routing } from '../plan.js';

/** A band along which both sides can be cut into ranges. An equality is one of no width. */
export interface Axis extends Band {
  readonly nullsMatch: boolean;
  /** Each side's sample in order, the right one scaled. It is empty where there is none. */
  readonly sorted: readonly Float64Array[];
  /** The rows of any one moment crowd into a few ranges. */
  readonly drifts: boolean;
}

export interface JoinProblem {
  readonly tasks: number;
  readonly work: JoinWork;
  /** For each side, what a stored row takes. */
  readonly rowBytes: readonly number[];
  /** For each side, what must equal the other's. */
  readonly keys: readonly (readonly Expr[])[];
  readonly keyModel: KeyModel;
  /** It is an outer, semi or anti join, which is cheapest if each left row goes to one task. */
  readonly watchesLeft: boolean;
  /** Whether `axes` has any. */
  readonly isMonotonic: boolean;
  readonly subgroups?: number;
  axes(): readonly Axis[];
}

export type Route =
  | { readonly kind: 'hash' | 'broadcast'; readonly keys: readonly Expr[] }
  | { readonly kind: 'table'; readonly keys: readonly Expr[]; readonly routing: Routing };

export interface Layout {
  /** For the left rows and the right ones. */
  readonly routes: readonly Route[];
  /** If it has these, rows are stored where they say, and `routes` only carry them to probe. */
  readonly storeRoutes?: readonly Route[];
  /** The stores are chains of indexes. */
  readonly isChained?: boolean;
  readonly load: Load;
  /** What EXPLAIN says of it. */
  readonly text: string;
}

export interface Scheme {
  /** What a join must have, if this one lacks it. */
  needs?(join: JoinProblem): string | undefined;
  layout(join: JoinProblem): Layout;
  /** It takes long to lay out, or only makes sense with statistics. */
  readonly isElaborate?: boolean;
  /** The optimizer does not weigh it. */
  readonly isOnlyAsked?: boolean;
}

export const TO_ALL: Route = { kind: 'broadcast', keys: [] };

export function needsEquality({ keys }: JoinProblem): string | undefined {
  return keys[0].length > 0 ? undefined : 'an equality';
}

export function needsOrder({ isMonotonic }: JoinProblem): string | undefined {
  return isMonotonic ? undefined : 'an equality, band or inequality';
}

/** Each row takes one of the choices, whatever its values. */
export function dealtAmong(choices: readonly (readonly number[])[]): Route {
  return { kind: 'table', keys: [], routing: { classes: [choices] } };
}

export function singly(tasks: readonly number[]): number[][] {
  return tasks.map((task) => [task]);
}

/** The tasks as a grid: its lines, and its columns. */
export function gridOf(tasks: readonly number[], [lines, columns]: readonly number[]): number[][][] {
  return [
    count(lines).map((line) => count(columns).map((column) => tasks[line * columns + column])),
    count(columns).map((column) => count(lines).map((line) => tasks[line * columns + column])),
  ];
}
