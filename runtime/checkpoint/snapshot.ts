/**
 * How a query is saved while it runs.
 *
 * The intake notes where each reader is, and puts a *barrier* behind the rows that it has read. A task holds back what
 * follows a channel's barrier until every channel has brought one, saves itself, and passes the barrier on. So all
 * the parts show the query after the same rows, with none in flight, and no task waits longer than its own copy takes.
 * This is the punctuation of Squall (Vitorovic et al., 2016), after Chandy and Lamport (1985).
 *
 *     intake ─ rows │ rows ─▶ task ─ rows │ rows ─▶ task
 *        ▼       barrier       ▼       barrier       ▼
 *       part                  part                  part
 *
 * Recovery restores the parts and reads on from there. `decisions.ts` says why that gives the same changes again.
 */
import type { TaskAddress } from '../exchange/wiring.js';
import type { BlockSource } from './blocks.js';
import type { Decision } from './decisions.js';
import { type Chunks, decodeInSlices } from './encoding.js';

export const INTAKE_PART = 'intake';

export function partOf({ component, task }: TaskAddress): string {
  return `task ${component}/${task}`;
}

export type Parts = ReadonlyMap<string, Chunks>;

/** What a query goes on from. Before its first checkpoint there are no parts. */
export interface Recovery {
  readonly parts: Parts;
  readonly decisions: readonly Decision[];
}

/** One worker's parts, with those of its tasks decoded. */
export interface Restored {
  readonly intake?: Chunks;
  readonly tasks: ReadonlyMap<string, unknown>;
}

/** It pauses after each few megabytes. */
export function* restoredFrom(parts: Parts, source: BlockSource): Generator<void, Restored> {
  const tasks = new Map<string, unknown>();
  for (const [part, chunks] of parts) if (part !== INTAKE_PART) tasks.set(part, yield* decodeInSlices(chunks, source));
  return { intake: parts.get(INTAKE_PART), tasks };
}
