import type { Producer } from 'kafkajs';
import { inBatches } from './batching.js';
import { type KafkaSettings, openKafka, producerOf } from './connection.js';

/** A transaction cannot begin until the markers of the last are written, so the first retry comes soon. */
const RETRY = { retries: 10, initialRetryTime: 5, maxRetryTime: 1000 };

export interface BinaryRecord {
  readonly key: string;
  readonly value: Buffer | null;
}

/** After any failure it must be closed. */
export class Appender {
  private readonly producer: Producer;
  private connected?: Promise<void>;

  /** The first transaction under a `transactionalId` fences every earlier writer that has it. */
  constructor(settings: KafkaSettings, transactionalId?: string) {
    const kafka = openKafka(settings, transactionalId ? RETRY : { retries: 0 });
    this.producer = producerOf(kafka, { transactionalId, allowAutoTopicCreation: false });
  }

  /** If it fails, the record may still have been written. */
  async append(topic: string, record: BinaryRecord): Promise<void> {
    await this.connect();
    await this.producer.send({ topic, messages: [{ ...record, partition: 0 }] });
  }

  /** All or nothing, in batches of up to `mostBytes`. Gives the offset of each topic's last batch. */
  async commit(byTopic: ReadonlyMap<string, readonly BinaryRecord[]>, mostBytes: number): Promise<Map<string, number>> {
    await this.connect();
    const transaction = await this.producer.transaction();
    const offsets = new Map<string, number>();
    for (const [topic, records] of byTopic) {
      for (const batch of inBatches(records, mostBytes, bytesOf)) {
        const [{ baseOffset }] = await transaction.send({
          topic,
          messages: batch.map((record) => ({ ...record, partition: 0 })),
        });
        offsets.set(topic, Number(baseOffset));
      }
    }
    await transaction.commit();
    return offsets;
  }

  close(): void {
    void this.producer.disconnect().catch(() => undefined);
  }

  private connect(): Promise<void> {
    this.connected ??= this.producer.connect();
    return this.connected;
  }
}

function bytesOf({ key, value }: BinaryRecord): number {
  return Buffer.byteLength(key) + (value?.length ?? 0);
}
