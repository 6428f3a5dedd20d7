/**
 * Turns a result's changes into record batches, from their columns and a slice at a time.
 *
 * The records of an instant, and their order, follow from its rows alone. So a time and a count say exactly how far a
 * topic has been written, even within an instant, and even after a replay.
 */
import type { ResultColumn } from '../../../../planner/physical/plan.js';
import type { Batch } from '../../../batch/batch.js';
import { bytesIn } from '../../../batch/bytes.js';
import { type Layout, layoutOf, pick } from '../../../batch/column.js';
import { JsonRows } from '../../../formats/json-rows.js';
import { writeAscii, writeInteger } from '../../../formats/json-writing.js';
import { sample } from '../../../formats/records.js';
import { CODECS } from './compression.js';
import { partitionOf } from './partitioner.js';
import {
  bytesAlone,
  MOST_OVERHEAD,
  NO_HEADERS,
  type RecordBatch,
  RecordBatchWriter,
  Span,
  SpareBuffers,
  writeVarint,
} from './record-batch.js';
import { upsertsOf } from './upserts.js';

/** The JSON that is written before it is dealt to the partitions. It should stay in the processor's cache. */
const CHUNK_BYTES = 128 * 1024;
const SAMPLE_BYTES = 2000;

export interface RecordFormat {
  readonly columns: readonly ResultColumn[];
  /** A batch that has these after the others has in them the rows that it takes back, which come first. */
  readonly formerColumns?: readonly ResultColumn[];
  readonly mode: 'changes' | 'upserts' | 'rows';
  /** The columns of a record's key. Records without one all go to partition 0, which keeps their order. */
  readonly key: readonly number[];
  readonly compression: keyof typeof CODECS;
}

/** Every instant up to `through`, and the first `records` of the next millisecond. */
export interface Progress {
  readonly through: number;
  readonly records: number;
}

export interface Oversized {
  readonly time: number;
  /** Among the records of its instant. */
  readonly index: number;
  readonly bytes: number;
  readonly sample: string;
}

export interface Limits {
  /** For all the batches of a slice together. */
  readonly sliceBytes: number;
  readonly batchBytes: number;
  /** For a batch of one record. */
  readonly recordBytes: number;
  /** Is told of a record beyond that, which is left out unless this throws. */
  oversized(record: Oversized): void;
}

export class ChangeEncoder {
  private readonly present: JsonRows;
  private readonly former?: JsonRows;
  /** The one of those that has the present chunk. */
  private values: JsonRows;
  private readonly keys?: JsonRows;
  private readonly keyLayout: Layout;
  private readonly writers: RecordBatchWriter[] = [];
  private readonly spares = new SpareBuffers();
  private readonly key = new Span();
  private readonly value = new Span();
  private readonly headers: Span;
  private coming: Iterator<Batch, undefined> = [].values();
  /** Its rows from `chunkFrom` to `chunkTo` are in JSON, and `copies` of `row` have been given. */
  private batch?: Batch;
  private chunkFrom = 0;
  private chunkTo = 0;
  private row = 0;
  private copies = 0;
  /** The instant of the last record, and how many it has had. */
  private time = -Infinity;
  private records = 0;
  private passed: Progress = { through: -Infinity, records: 0 };
  private sliceBytes = 0;

  constructor(private readonly format: RecordFormat) {
    const { columns, formerColumns, mode, key } = format;
    this.values = this.present = new JsonRows(columns, mode === 'changes');
    this.former = formerColumns && mode === 'changes' ? new JsonRows(formerColumns, true) : undefined;
    this.keys = key.length > 0 ? new JsonRows(pick(columns, key)) : undefined;
    this.keyLayout = layoutOf(pick(columns, key).map(({ type }) => type));
    this.headers = mode === 'changes' ? NO_HEADERS : Span.of(Buffer.alloc(32));
  }

  get isDone(): boolean {
    return this.batch === undefined;
  }

  /** How far the slices so far reach. */
  get progress(): Progress {
    const { batch, row, time, records } = this;
    return batch?.start[row] === time ? { through: time - 1, records } : { through: time, records: 0 };
  }

  /** The batches are as for a topic's writer. Each is taken when the last has been encoded. */
  start(batches: Iterable<Batch>, from: Progress, partitions: number): void {
    const { writers } = this;
    while (writers.length < partitions) writers.push(new RecordBatchWriter(writers.length, this.spares));
    [this.coming, this.passed, this.time] = [batches[Symbol.iterator](), from, from.through];
    this.nextBatch();
  }

  /** With `endsInstant`, the slice ends with the present instant, if that fits. */
  nextSlice(limits: Limits, endsInstant: boolean): RecordBatch[] {
    this.sliceBytes = 0;
    while (this.batch && this.addRows(this.batch, limits, endsInstant)) {
      if (this.row < this.batch.size) this.encodeChunk(this.batch);
      else this.nextBatch();
    }
    const codec = CODECS[this.format.compression];
    return this.writers.flatMap((writer) => (writer.count > 0 ? [writer.finish(codec)] : []));
  }

  private nextBatch(): void {
    const { mode, key } = this.format;
    const batch = this.coming.next().value;
    this.batch = batch && mode === 'upserts' ? upsertsOf(batch, key, this.keyLayout) : batch;
    [this.row, this.copies, this.chunkTo] = [0, 0, 0];
  }

  private encodeChunk(batch: Batch): void {
    const { present, former, keys, row, key, value } = this;
    const { length } = this.format.columns;
    const isFormer = former !== undefined && batch.columns.length > length && batch.weight[row] < 0;
    const rows = isFormer ? batch.withColumns(batch.columns.slice(length)) : batch;
    const end = isFormer ? batch.countLosses() : batch.size;
    this.values = isFormer ? former : present;
    [this.chunkFrom, this.chunkTo] = [row, this.values.encode(rows, row, end, CHUNK_BYTES)];
    value.view = this.values.view;
    if (!keys) return;
    keys.encode(batch.withColumns(pick(batch.columns, this.format.key)), row, this.chunkTo);
    key.view = keys.view;
  }

  /** Gives whether the slice has taken the whole chunk, and has room for more. */
  private addRows({ start, weight }: Batch, limits: Limits, endsInstant: boolean): boolean {
    const { key, value, chunkFrom, chunkTo, writers } = this;
    const [valueBounds, keyBounds] = [this.values.bounds, this.keys?.bounds];
    const isChanges = this.format.mode === 'changes';
    for (; this.row < chunkTo; this.row++, this.copies = 0) {
      const { row } = this;
      if (start[row] !== this.time) {
        if (endsInstant && this.sliceBytes > 0) return false;
        this.beginInstant(start[row]);
      }
      const at = row - chunkFrom;
      value.from = valueBounds[at];
      value.length = isChanges || weight[row] > 0 ? valueBounds[at + 1] - value.from : -1;
      let partition = 0;
      if (keyBounds) {
        key.from = keyBounds[at];
        key.length = keyBounds[at + 1] - key.from;
        if (writers.length > 1) partition = partitionOf(key.view, key.from, key.length, writers.length);
      }
      const copies = isChanges ? 1 : Math.max(1, weight[row]);
      for (; this.copies < copies; this.copies++, this.records++)
        if (!this.add(writers[partition], limits)) return false;
    }
    return true;
  }

  /** Gives false if the slice is full. */
  private add(writer: RecordBatchWriter, limits: Limits): boolean {
    const { key, value, headers, passed } = this;
    if (this.records < passed.records && this.time === passed.through + 1) return true;
    if (this.sliceBytes >= limits.sliceBytes) return false;
    const most = MOST_OVERHEAD + key.length + value.length + headers.length;
    if (most > limits.recordBytes && bytesAlone(key, value, headers) > limits.recordBytes) {
      limits.oversized(this.oversized());
      return true;
    }
    const before = writer.length;
    if (!writer.add(key, value, headers, limits.batchBytes)) return false;
    this.sliceBytes += writer.length - before;
    return true;
  }

  private oversized(): Oversized {
    const { key, value, headers, time, records: index } = this;
    const { view, from, length } = value.length < 0 ? key : value;
    const text = bytesIn(view, from, from + Math.min(length, SAMPLE_BYTES)).toString();
    return { time, index, bytes: bytesAlone(key, value, headers), sample: sample(text) };
  }

  /** A plain row says nothing of when it came, so it has one header, `time`. */
  private beginInstant(time: number): void {
    const { headers } = this;
    [this.time, this.records] = [time, 0];
    if (headers === NO_HEADERS) return;
    const { view } = headers;
    const lengthAt = writeAscii(view, writeVarint(view, writeVarint(view, 0, 1), 'time'.length), 'time');
    headers.length = writeInteger(view, lengthAt + 1, time);
    writeVarint(view, lengthAt, headers.length - lengthAt - 1);
  }
}
