/**
 * Keeps an older version of a table's row from replacing a newer one, or from coming back after its deletion. In a table
 * without versions it only remembers deleted keys, so that one which returns is not taken for new.
 */

import type { Column, NumberColumn } from '../batch/column.js';
import { type Durable, type FieldNames, fieldsOf } from '../memory/durable.js';
import type { KeyedQueues } from '../state/keyed-queues.js';
import { numbersAt, type Table } from '../state/savepoint.js';
import { TimeQueue } from '../state/time-queue.js';
import { Floats } from '../state/vectors.js';
import { DAY, HOUR } from '../values/timestamps.js';

/** For so long a deleted key stays in the table, without a row. */
const REMEMBERED = { withVersions: DAY, without: HOUR };

export class Versions implements Durable {
  readonly saved: FieldNames = fieldsOf<Versions>()('deletions', 'forgottenAt', 'forgetting');
  /** For each key without a row, the version that deleted it, and when the key goes. */
  private readonly deletions = new Floats();
  private readonly forgottenAt = new Floats();
  private readonly forgetting = new TimeQueue();

  /** `ties` are the row's partition, if it has one, and its offset. A deletion that has no version has Infinity. */
  constructor(
    private readonly queues: KeyedQueues,
    private readonly version: number | undefined,
    private readonly ties: readonly number[],
  ) {}

  /** Whether the key, which is in the table, has had a later change than this. */
  isStale(key: number, columns: readonly Column[], row: number): boolean {
    const { queues, version, ties } = this;
    if (version === undefined) return false;
    const given = valueAt(columns, version, row);
    if (queues.size(key) === 0) return given === Infinity || given < this.deletions.values[key];
    const [stored, slot] = [queues.rows.columns, queues.first(key)];
    if (given < Infinity) return given < valueAt(stored, version, slot);
    // Such a deletion may take effect after a row that was written later.
    const [partition, offset] = ties.map((tie) => valueAt(stored, tie, slot) - valueAt(columns, tie, row));
    return partition === 0 && offset > 0;
  }

  /** Gives whether the key is to stay, after this row has deleted it at `time`. */
  remember(key: number, columns: readonly Column[], row: number, time: number): boolean {
    const version = this.version === undefined ? -Infinity : valueAt(columns, this.version, row);
    const length = this.version === undefined ? REMEMBERED.without : REMEMBERED.withVersions;
    if (version < Infinity) this.keep(key, version, time + length);
    else this.forgottenAt.set(key, Number.NaN);
    return version < Infinity;
  }

  forgetThrough(time: number): void {
    const { queues, forgetting, forgottenAt } = this;
    while (forgetting.earliest <= time) {
      const [due, key] = [forgetting.earliest, forgetting.pop()];
      if (forgottenAt.values[key] !== due) continue;
      forgottenAt.values[key] = Number.NaN;
      if (queues.size(key) === 0) queues.keys.remove(key);
    }
  }

  /** For a savepoint. They mean something only for a key without a row. */
  toColumns(keys: Int32Array): Record<string, Float64Array> {
    return {
      'deleted by': numbersAt(this.deletions.values, keys),
      'forgotten at': numbersAt(this.forgottenAt.values, keys),
    };
  }

  fromColumns(entries: Table, keys: Int32Array): void {
    const [versions, times] = [entries.numbers('deleted by'), entries.numbers('forgotten at')];
    for (const [row, key] of keys.entries()) if (this.queues.size(key) === 0) this.keep(key, versions[row], times[row]);
  }

  private keep(key: number, version: number, until: number): void {
    this.deletions.set(key, version);
    this.forgottenAt.set(key, until);
    this.forgetting.push(until, key);
  }
}

function valueAt(columns: readonly Column[], column: number, row: number): number {
  return (columns[column] as NumberColumn).values[row];
}
