/** What a sink commits with each transaction: JSON or, if that has nothing else to say, just the time. */
import type { Progress } from './change-encoder.js';

export interface Committed extends Progress {
  /** How many records it has left out for their size, in all. */
  readonly skipped: number;
  /** For upserts, how many partitions its keys are dealt to. */
  readonly partitions?: number;
  /** Whether the topic has been deleted, and made again, since the sink first wrote to it. */
  readonly wasRemade?: boolean;
  /** Whatever number the writer was given for the rows at `through`. */
  readonly digest?: number;
}

export function noteOf(committed: Committed): string {
  const { through, ...rest } = committed;
  return Object.values(rest).some(Boolean) ? JSON.stringify(committed) : String(through);
}

export function committedIn(note: string): Committed {
  const given = note.startsWith('{"') ? JSON.parse(note) : { through: note === '' ? -Infinity : Number(note) };
  if (typeof given.through !== 'number' || Number.isNaN(given.through))
    throw new Error(`its consumer group has the metadata "${note.slice(0, 50)}", which Weir did not write`);
  return { records: 0, skipped: 0, ...given };
}
