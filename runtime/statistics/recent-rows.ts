import type { SourceField, SourceSample } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import { merge } from '../batch/merging.js';
import { packedBytes, unpackBytes } from '../batch/packing.js';
import { TimeBuffer } from '../exchange/time-buffer.js';
import { sampleOf } from './values.js';

const SAMPLED = 4096;

/** The latest rows that a query has taken from a stream, which came over `millis` of event time. */
export interface Recent {
  readonly fields: readonly SourceField[];
  readonly batch: Uint8Array;
  readonly millis: number;
}

/** The latest rows of a stream, kept to be sampled or replayed. It only holds on to batches, and copies none but the smallest. */
export class RecentRows {
  readonly buffer = new TimeBuffer();
  /** For how long rows are kept, in event time. */
  retains = 0;

  /** It has every row from `from` on. If it `samples`, it keeps a few thousand of any age. */
  constructor(
    public from: number,
    private readonly samples: boolean,
  ) {}

  /** `runs` complete the rows before `time`. */
  add(runs: readonly Batch[], time: number): void {
    const { buffer, retains } = this;
    if (!this.samples && retains === 0) {
      if (buffer.rows > 0) buffer.takeRuns(Infinity);
      this.from = Math.max(time, ...runs.map(({ lastStart }) => lastStart + 1));
      return;
    }
    for (const run of runs) buffer.add(run);
    const least = this.samples ? 2 * SAMPLED : 0;
    while (runs.length > 0 && buffer.runs.length > 0) {
      const [oldest] = buffer.runs;
      if (oldest.lastStart >= time - retains || buffer.rows - oldest.size < least) return;
      buffer.dropFirst();
      this.from = Math.max(this.from, oldest.lastStart + 1);
    }
  }

  sample(fields: readonly SourceField[], time: number): Recent | undefined {
    let [first, rows] = [this.buffer.runs.length, 0];
    while (first > 0 && rows < 2 * SAMPLED) rows += this.buffer.runs[--first].size;
    if (rows === 0) return undefined;
    const all = merge(this.buffer.runs.slice(first));
    const latest = all.slice(Math.max(0, all.size - SAMPLED), all.size);
    return {
      fields,
      batch: packedBytes(latest),
      millis: Math.max(1, Math.min(time, Number.MAX_SAFE_INTEGER) - latest.start[0]),
    };
  }
}

/** As if the stream had always gone at its present rate. It has given `rows` so far. */
export function recentSample({ fields, batch, millis }: Recent, rows: number): SourceSample {
  const latest = unpackBytes(batch);
  const sample = sampleOf([latest], { rows, millis: (millis * rows) / latest.size, isFinite: false });
  const unread = new Float64Array(sample.size).fill(Number.NaN);
  return { ...sample, column: (index) => (fields.includes(index) ? sample.column(fields.indexOf(index)) : unread) };
}
