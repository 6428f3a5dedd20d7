import type { Source, View } from '../../planner/logical/catalog.js';
import type { SinkDefinition } from '../../planner/logical/define-sink.js';
import type { PlannedQuery } from '../../planner/plan-query.js';
import { reachable } from '../../planner/reachable.js';
import type { SqlError } from '../../planner/sql/sql-error.js';
import type { Subject } from '../adaptation/replanning.js';
import type { SourceEntry } from '../catalog/catalog.js';
import type { QueryDefinition } from '../catalog/definitions.js';
import type { ObjectChange } from '../client/types.js';
import type { Member } from '../graphs/member.js';
import type { Entry, QueryEntry } from '../service/entries.js';
import type { Item } from './item.js';

export type RunningEntry = QueryEntry & { readonly member: Member };

/** What a change does to one object. */
export interface Step {
  readonly item: Item;
  /** Those of what its text reads. */
  readonly parents: readonly Step[];
  action: ObjectChange['action'];
  detail?: string;
  error?: SqlError;
  readonly warnings: string[];
  /** What others read under its name. */
  readable?: Source | View;
  /** What has had its name, and goes, since this cannot go on from that. */
  ousted?: Entry;
  /** For a stream or table that is new. */
  opened?: SourceEntry;
  /** The version that a stream, table or named query is to have, if that may be another. */
  version?: Source;
  changesOptions?: boolean;
  /** For a query or sink that is new. */
  created?: QueryDefinition;
  /** For a query that is new or is replaced. */
  query?: { readonly subject: Subject; planned: PlannedQuery };
  /** The query that this takes the place of while it runs. */
  replaced?: RunningEntry;
  /** It runs before the cut, since it is a replacement or one reads it. */
  isWarmed?: boolean;
  /** For a sink that is new, or goes on with other options. */
  sink?: SinkDefinition;
}

export function isReplacement(step: Step): step is Step & Required<Pick<Step, 'replaced' | 'query'>> {
  return step.replaced !== undefined;
}

/** The steps behind it, at any remove. */
export function ancestorsOf({ parents }: Step): Step[] {
  return reachable(parents, (step) => step.parents);
}
