/**
 * Lets a tombstone delete the rows that came under its record key, where that key does not spell their primary key.
 * Each partition is taken alone, since a replay may interleave them differently.
 */
import type { Source } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import { type Column, pick, storageOf } from '../batch/column.js';
import type { Warn } from '../formats/findings.js';
import type { Reject } from '../formats/records.js';
import { type Durable, type FieldNames, fieldsOf } from '../memory/durable.js';
import { KeyTable } from '../state/key-table.js';
import { RowStore } from '../state/row-store.js';
import { Ints, NONE } from '../state/vectors.js';
import { FACTS, factOf } from '../time/admission.js';

const UNKNOWN_KEY =
  'the key of a tombstone cannot be read: it does not spell a primary key, and no row has come under it in its partition';
const OTHER_KEY = 'a tombstone deleted nothing, since the row that its key spells came under another key';

export class RowsByKey implements Durable {
  readonly saved: FieldNames = fieldsOf<RowsByKey>()('keys', 'rows', 'owners', 'firsts', 'nexts', 'previous');
  /** Each has its partition first. */
  private readonly keys = new KeyTable(['number', 'text']);
  private readonly rows: KeyTable;
  /** For each row, its record key. The rows of one key are linked both ways. */
  private readonly owners = new Ints();
  private readonly firsts = new Ints();
  private readonly nexts = new Ints();
  private readonly previous = new Ints();
  private readonly positions: readonly number[];

  constructor(
    private readonly source: Source,
    private readonly decoded: readonly number[],
    private readonly warn: Warn,
  ) {
    this.positions = source.primaryKey.map((column) => decoded.indexOf(column));
    this.rows = new KeyTable(['number', ...source.primaryKey.map((column) => storageOf(source.columns[column].type))]);
  }

  /** Takes an admitted batch, and gives it without its record keys, and with a row for each that a tombstone deletes. */
  resolve(admitted: Batch, rejects: Reject[]): Batch {
    const { length } = this.decoded;
    const recordKeys = admitted.columns.length > length + FACTS.length ? admitted.columns[length] : undefined;
    if (!recordKeys && this.rows.size === 0) return admitted;
    const batch = recordKeys ? admitted.withColumns(admitted.columns.toSpliced(length, 1)) : admitted;
    const partition = batch.columns[length + FACTS.indexOf('partition')];
    const primary = [partition, ...pick(batch.columns, this.positions)];
    const key = recordKeys ? [partition, recordKeys] : [];
    const deleted = factOf(batch, 'deleted');
    const found = new RowStore(primary.map(({ storage }) => storage));
    const [kept, replaced]: number[][] = [[], []];
    for (let row = 0; row < batch.size; row++) {
      const hasKey = recordKeys !== undefined && !recordKeys.isNull(row);
      if (!hasKey || deleted[row] !== 1) {
        if (this.rows.size > 0) this.forget(this.rows.find(primary, row));
        if (hasKey) this.remember(key, primary, row);
        kept.push(row);
        continue;
      }
      const owner = this.keys.find(key, row);
      for (let id = owner === NONE ? NONE : this.firsts.values[owner]; id !== NONE; ) {
        const next = this.nexts.values[id];
        found.add(this.rows.rows.columns, id);
        replaced.push(kept.push(row) - 1);
        this.forget(id);
        id = next;
      }
      if (owner !== NONE) continue;
      if (!primary.some((column) => column.isNull(row))) {
        if (this.rows.find(primary, row) === NONE) kept.push(row);
        else this.warn('tombstone', OTHER_KEY);
      } else if (!this.source.format.envelope) {
        // Debezium's own tombstones only follow an event that has deleted the row.
        const [offset, record] = [factOf(batch, 'offset')[row], recordKeys.get(row) as string];
        rejects.push({
          message: UNKNOWN_KEY,
          offset,
          partition: partition.get(row) as number,
          record: record.slice(0, 200),
        });
      }
    }
    if (replaced.length === 0) return batch.keep(Int32Array.from(kept), kept.length);
    const resolved = batch.gather(Int32Array.from(kept));
    for (const [index, position] of this.positions.entries())
      for (const [slot, row] of replaced.entries())
        resolved.columns[position].copy(row, found.columns[index + 1], slot);
    return resolved;
  }

  private remember(key: readonly Column[], primary: readonly Column[], row: number): void {
    const [owner, id] = [this.keys.add(key, row), this.rows.add(primary, row)];
    const next = this.keys.added ? NONE : this.firsts.values[owner];
    this.owners.set(id, owner);
    this.nexts.set(id, next);
    this.previous.set(id, NONE);
    this.firsts.set(owner, id);
    if (next !== NONE) this.previous.values[next] = id;
  }

  private forget(id: number): void {
    if (id === NONE) return;
    const [owner, next, previous] = [this.owners.values[id], this.nexts.values[id], this.previous.values[id]];
    if (next !== NONE) this.previous.values[next] = previous;
    if (previous !== NONE) this.nexts.values[previous] = next;
    else if (next !== NONE) this.firsts.values[owner] = next;
    else this.keys.remove(owner);
    this.rows.remove(id);
  }
}
