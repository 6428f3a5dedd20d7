import { Brokers, NEW_TOPIC_MILLIS, retrying } from '../brokers.js';
import type { KafkaSettings } from '../settings.js';
import { Producer } from './producer.js';
import { NO_HEADERS, type RecordBatch, RecordBatchWriter, Span } from './record-batch.js';
import { Transactions } from './transactions.js';

export interface BinaryRecord {
  readonly key: string;
  readonly value: Buffer | null;
}

/** Writes to topics of one partition. After any failure it must be closed. */
export class Appender {
  private readonly brokers: Brokers;
  private readonly producers = new Map<string, Producer>();
  private transactions?: Transactions;

  /** The first transaction under a `transactionalId` fences every earlier writer that has it. */
  constructor(
    settings: KafkaSettings,
    private readonly transactionalId = '',
  ) {
    this.brokers = new Brokers(settings);
  }

  /** The record may be written twice, and even if this fails. */
  async append(topic: string, record: BinaryRecord): Promise<void> {
    const producer = this.producers.get(topic) ?? new Producer(this.brokers, await this.brokers.layout(topic));
    this.producers.set(topic, producer);
    producer.send(batchesOf([record], Infinity));
    await producer.drain();
  }

  /** All or nothing, in batches of up to `mostBytes`. Gives the offset of each topic's last batch. */
  async commit(byTopic: ReadonlyMap<string, readonly BinaryRecord[]>, mostBytes: number): Promise<Map<string, number>> {
    const { brokers, producers } = this;
    this.transactions ??= await Transactions.open(brokers, this.transactionalId);
    const { transactions } = this;
    for (const [topic, records] of byTopic) {
      const producer =
        producers.get(topic) ?? transactions.producerFor(await retrying(NEW_TOPIC_MILLIS, () => brokers.layout(topic)));
      producers.set(topic, producer);
      await transactions.send(producer, batchesOf(records, mostBytes));
    }
    await transactions.commit();
    return new Map([...byTopic.keys()].map((topic) => [topic, producers.get(topic)?.offsetOf(0) ?? -1]));
  }

  close(): void {
    this.brokers.close();
  }
}

/** A record that is too large by itself is alone in its batch. */
function batchesOf(records: readonly BinaryRecord[], mostBytes: number): RecordBatch[] {
  const writer = new RecordBatchWriter(0);
  const batches: RecordBatch[] = [];
  for (const { key, value } of records)
    while (!writer.add(Span.of(Buffer.from(key)), Span.of(value), NO_HEADERS, mostBytes)) batches.push(writer.finish());
  return writer.count > 0 ? [...batches, writer.finish()] : batches;
}
