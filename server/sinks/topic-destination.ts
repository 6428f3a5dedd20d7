import type { SinkDefinition } from '../../planner/logical/define-sink.js';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { pick } from '../../runtime/batch/column.js';
import { describeKafkaError, type KafkaSettings } from '../../runtime/connectors/kafka/connection.js';
import { type OutgoingRecord, TransactionalProducer } from '../../runtime/connectors/kafka/producer.js';
import { RowEncoder } from '../queries/row-encoder.js';
import type { Destination } from './sink.js';

/** Each write is one Kafka transaction, whose note is the time of its last change. */
export class TopicDestination implements Destination {
  private producer?: TransactionalProducer;
  private readonly rows: RowEncoder;
  private readonly keys?: RowEncoder;

  constructor(
    private readonly topic: string,
    private readonly definition: SinkDefinition,
    { columns }: PhysicalPlan,
    private readonly settings: KafkaSettings,
    private readonly id: string,
  ) {
    this.rows = new RowEncoder(columns);
    if (definition.key.length > 0) this.keys = new RowEncoder(definition.key.map((index) => columns[index]));
  }

  async open(): Promise<number> {
    this.producer = new TransactionalProducer(this.settings, this.topic, `weir-sink-${this.id}`);
    return Number((await this.explained(this.producer.open(this.definition.mode === 'upserts'))) ?? -Infinity);
  }

  write(batches: readonly Batch[]): Promise<void> {
    const through = String(batches[batches.length - 1].lastStart);
    return this.explained((this.producer as TransactionalProducer).write(this.recordsOf(batches), through));
  }

  async close(): Promise<void> {
    await this.producer?.close();
  }

  private explained<Result>(work: Promise<Result>): Promise<Result> {
    return work.catch((error) => {
      throw new Error(`The sink cannot write: ${describeKafkaError(error, this.topic, this.settings, 'written')}`);
    });
  }

  private *recordsOf(batches: readonly Batch[]): Generator<OutgoingRecord> {
    const { mode, key } = this.definition;
    for (const batch of batches) {
      const keyColumns = pick(batch.columns, key);
      const keyOf = (row: number): string | null => this.keys?.row(keyColumns, row) ?? null;
      if (mode === 'changes') yield* this.rows.changes(batch).map((value, row) => ({ key: keyOf(row), value }));
      else yield* this.plainRows(batch, keyOf);
    }
  }

  /** A row that leaves is a tombstone, unless another with its key comes in the same instant. */
  private *plainRows(batch: Batch, keyOf: (row: number) => string | null): Generator<OutgoingRecord> {
    const { weight, columns } = batch;
    for (let from = 0, to = 0; from < batch.size; from = to) {
      to = batch.endOfInstant(from);
      const headers = { time: String(batch.start[from]) };
      const gone = new Set<string | null>();
      for (let row = from; row < to; row++) if (weight[row] < 0) gone.add(keyOf(row));
      for (let row = from; row < to; row++) {
        if (weight[row] < 0) continue;
        const record = { key: keyOf(row), value: this.rows.row(columns, row), headers };
        gone.delete(record.key);
        for (let copy = 0; copy < weight[row]; copy++) yield record;
      }
      for (const key of gone) yield { key, value: null, headers };
    }
  }
}
