import type { Retention } from '../../planner/logical/catalog.js';
import type { GraphHost } from '../graphs/graph.js';
import type { Turns } from '../turns.js';

/** What sharing needs of the service. */
export interface SharingHost extends GraphHost {
  readonly options: GraphHost['options'] & {
    /** For embedded streams that do not set their own. */
    readonly retention?: Retention;
    /** With fewer rows than this, sources are read again where that tells more than the rows that are held. */
    readonly shortHistory?: number;
  };
  /** No query is added or dropped during a turn. */
  readonly turns: Turns;
}

/** Fewer rows than this are read again in a moment. */
export const SHORT_HISTORY = 50_000;
