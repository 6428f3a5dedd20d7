/** A multi-way scheme says which tasks receive each row of any number of inputs. Every match is found on just one. */
import type { MultiJoinModel } from '../../cost/multi-join-model.js';
import type { Path } from '../../cost/probe-orders.js';
import type { Expr } from '../../logical/expr.js';
import type { Equality } from '../../logical/ties.js';
import type { Routing } from '../plan.js';

export interface MultiProblem {
  readonly model: MultiJoinModel;
  /** What EXPLAIN calls each input. */
  readonly names: readonly string[];
  readonly tasks: number;
  /** The work of finding and giving the matches, in rows. */
  readonly output: number;
  /** Each input probes the others in the order written. */
  readonly ordered: boolean;
  /** For each input, the tasks of its store: as a hint says, all there are, or as many as its size calls for. */
  readonly storeTasks: readonly number[] | 'all' | 'sized';
}

/** Rows are copied to tasks that each join what they get, and need no word from any other. */
export interface OneHop {
  readonly kind: 'oneHop';
  readonly routes: readonly { readonly keys: readonly Expr[]; readonly routing: Routing }[];
  /** If set, the rows are routed by a coordinate below `side`, and a task gives only the combinations that it owns. */
  readonly cells?: { readonly side: number; readonly owners: readonly number[] };
  /** Values that are enough to tell which task gives a match. */
  readonly placedBy?: { readonly equalities: readonly Equality[]; readonly routing: Routing };
  /** On how many tasks a combination of rows from these inputs meets. */
  copiesOf(set: number): number;
  /** The busiest task's share of the work. */
  readonly peak: number;
  readonly text: string;
}

export interface StoreLayout {
  readonly tasks: number;
  /** Its rows are placed by this value, and otherwise dealt out. */
  readonly key?: Equality;
}

/** Each row is stored once, and travels to the stores of the other inputs to find its matches. */
export interface Stores {
  readonly kind: 'stores';
  readonly stores: readonly StoreLayout[];
  readonly paths: readonly Path[];
  /** A probe that has the key of a store goes to the one task with that key. Any other goes to them all. */
  readonly usesKeys: boolean;
  /** Each store is cut into slices by age. */
  readonly isRing?: boolean;
  readonly text: string;
}

export interface MultiScheme<Layout extends OneHop | Stores = OneHop | Stores> {
  /** What a join must have, if this one lacks it. */
  needs?(model: MultiJoinModel): string | undefined;
  layout(problem: MultiProblem): Layout;
  /** Each task can sum up its matches without listing them. */
  readonly servesViews?: boolean;
}
