/** What a sink commits with each transaction: numbers with spaces between. Before format 6 there was only the first. */
import type { Progress } from './change-encoder.js';

export interface Committed extends Progress {
  /** How many records it has left out for their size, in all. */
  readonly skipped: number;
}

export function noteOf({ through, records, skipped }: Committed): string {
  return records + skipped === 0 ? String(through) : `${through} ${records} ${skipped}`;
}

export function committedIn(note: string): Committed {
  const [through = -Infinity, records = 0, skipped = 0] = note === '' ? [] : note.split(' ').map(Number);
  if ([through, records, skipped].some(Number.isNaN))
    throw new Error(`its consumer group has the metadata "${note.slice(0, 50)}", which Weir did not write`);
  return { through, records, skipped };
}
