import type { Key } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import { isNull } from '../batch/column.js';

const KEPT = 4096;
const WIDEST_GAP = 64;
const LONGEST_TEXT = 200;

/** What one sender has sent to one input of a join, since its worker last started it. */
export interface WatchedKeys {
  readonly component: number;
  readonly input: number;
  readonly rows: number;
  readonly millis: number;
  /** The rows that the sample was drawn from: the latest. */
  readonly covered: number;
  readonly columns: readonly (readonly Key[])[];
}

/** Keeps a sample of the keys that pass an edge. It takes every row at first, and fewer as the sample fills. */
export class KeyWatch {
  private kept: Key[][];
  private rows = 0;
  private gap = 1;
  private skip = 0;
  private first = Infinity;
  private last = -Infinity;
  private draws = 0;

  constructor(
    private readonly component: number,
    private readonly input: number,
    private readonly columns: readonly number[],
  ) {
    this.kept = columns.map(() => []);
  }

  get seen(): WatchedKeys {
    const { component, input, rows, kept, gap } = this;
    const covered = Math.min(rows, gap * (kept[0]?.length ?? 0));
    return { component, input, rows, millis: Math.max(0, this.last - this.first), covered, columns: kept };
  }

  note(batch: Batch): void {
    this.rows += batch.size;
    this.first = Math.min(this.first, batch.start[0]);
    this.last = batch.lastStart;
    let row = this.skip;
    // Uneven steps, so that keys which come in a cycle are all seen.
    for (; row < batch.size; row += 1 + ((Math.imul(++this.draws, 0x9e3779b1) >>> 8) % (2 * this.gap - 1)))
      this.keep(batch, row);
    this.skip = row - batch.size;
  }

  private keep({ columns }: Batch, row: number): void {
    if (this.kept[0]?.length === KEPT) this.makeRoom();
    for (const [index, column] of this.columns.entries()) {
      const value = columns[column].get(row);
      this.kept[index].push(
        isNull(value) ? null : typeof value === 'string' ? value.slice(0, LONGEST_TEXT) : Number(value),
      );
    }
  }

  private makeRoom(): void {
    const widens = this.gap < WIDEST_GAP;
    this.kept = this.kept.map((values) => values.filter((_, index) => (widens ? index % 2 === 1 : index >= KEPT / 2)));
    if (widens) this.gap *= 2;
  }
}
