/**
 * Keeps a source's latest late rows. An operator that finds one too late has only the columns that it needs, and knows
 * nothing of where the row came from, so it names the row by its two times.
 */
import type { Source } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import type { NumberColumn } from '../batch/column.js';
import { compacted, packedBytes, unpackBytes } from '../batch/packing.js';
import type { Reject } from '../formats/records.js';
import type { Miss } from '../operators/operator.js';
import { factOf, placeOf } from '../time/admission.js';
import { LEAP } from '../time/partition-clock.js';

const [MOST_KEPT, MOST_SAVED] = [20_000, 1000];

export interface SavedLateRows {
  /** The latest, which may have yet to reach their windows. */
  readonly runs: readonly Uint8Array[];
  readonly mostLate: number;
  /** The lateness with which none would have been late. */
  readonly neededLateness: number;
  /** Some row was in order, and late only since its producer had paused. */
  readonly hasPaused: boolean;
}

export interface LateRow {
  readonly time: number;
  readonly start: number;
  readonly place: Omit<Reject, 'message'>;
}

export class LateRows {
  mostLate = 0;
  neededLateness = 0;
  hasPaused = false;
  /** When the last took effect. */
  last = -Infinity;
  private readonly kept: Batch[] = [];
  private size = 0;
  /** For each partition, the latest time that it has shown. */
  private readonly latest = new Map<number, number>();

  constructor(
    private readonly source: Source,
    private readonly decoded: readonly number[],
    saved?: SavedLateRows,
  ) {
    const { runs = [], ...counts } = saved ?? {};
    Object.assign(this, counts);
    for (const run of runs) this.keep(unpackBytes(run));
  }

  save(): SavedLateRows {
    const { mostLate, neededLateness, hasPaused } = this;
    let room = MOST_SAVED;
    const runs = this.kept.toReversed().flatMap((batch) => {
      const count = Math.min(room, batch.size);
      room -= count;
      return count > 0 ? [packedBytes(batch.slice(batch.size - count, batch.size))] : [];
    });
    return { runs: runs.reverse(), mostLate, neededLateness, hasPaused };
  }

  /** Takes rows that have been placed under the lateness `inForce`, and gives those that are late, if any. */
  add(batch: Batch, inForce: number): Batch | undefined {
    const { size, start } = batch;
    const [times, partition] = [this.ownTimes(batch), factOf(batch, 'partition')[0]];
    const lateness = this.source.lateness ?? 0;
    let latest = this.latest.get(partition) ?? -Infinity;
    // A row from the future is likely to have moved nothing.
    const horizon = Date.now() + LEAP;
    let isAnyLate = false;
    for (let row = 0; row < size; row++) {
      if (times[row] < start[row]) {
        isAnyLate = true;
        this.mostLate = Math.max(this.mostLate, start[row] - times[row]);
        this.neededLateness = Math.max(this.neededLateness, Math.max(inForce + start[row], latest) - times[row]);
        this.last = Math.max(this.last, start[row]);
        this.hasPaused ||= times[row] >= latest - lateness;
      }
      if (times[row] > latest && times[row] <= horizon) latest = times[row];
    }
    this.latest.set(partition, latest);
    if (!isAnyLate) return undefined;
    const late = compacted(batch.filter((row) => times[row] < start[row]));
    this.keep(late);
    return late;
  }

  /** Up to `most` rows that fit one of the misses, each with the index of that. */
  find(misses: readonly Miss[], most: number): [miss: number, row: LateRow][] {
    const found: [number, LateRow][] = [];
    const spans = [...new Set(misses.map(({ span }) => span))];
    const exact = new Map(misses.map(({ time, start }, at) => [`${time} ${start}`, at]));
    const [earliest, latest] = [
      Math.min(...misses.map(({ start, span }) => start - span)),
      Math.max(...misses.map(({ start }) => start)),
    ];
    for (const batch of this.kept) {
      const times = this.ownTimes(batch);
      for (let row = 0; row < batch.size && found.length < most; row++) {
        const [time, start] = [times[row], batch.start[row]];
        if (start <= earliest || start > latest) continue;
        const isIn = (miss: Miss): boolean =>
          time >= miss.time && time < miss.time + miss.span && start <= miss.start && start > miss.start - miss.span;
        const at = spans.some((span) => span > 1) ? misses.findIndex(isIn) : (exact.get(`${time} ${start}`) ?? -1);
        if (at >= 0) found.push([at, this.describe(batch, row)]);
      }
    }
    return found;
  }

  describe(batch: Batch, row: number): LateRow {
    const place = placeOf(this.source, this.decoded, batch, row);
    return { time: this.ownTimes(batch)[row], start: batch.start[row], place };
  }

  private keep(late: Batch): void {
    const { kept } = this;
    kept.push(late);
    this.size += late.size;
    while (this.size - kept[0].size >= MOST_KEPT || kept.length > MOST_SAVED) this.size -= kept.splice(0, 1)[0].size;
  }

  /** A named query passes a late row on with its own time in a column. */
  private ownTimes(batch: Batch): Float64Array {
    const { connector } = this.source;
    const at = connector.kind === 'result' ? this.decoded.indexOf(connector.arrival.time ?? -1) : -1;
    return at < 0 ? factOf(batch, 'time') : (batch.columns[at] as NumberColumn).values;
  }
}
