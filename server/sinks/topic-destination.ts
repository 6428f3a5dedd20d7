import type { SinkDefinition } from '../../planner/logical/define-sink.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { describeKafkaError, NoAnswer } from '../../runtime/connectors/kafka/errors.js';
import type { KafkaSettings } from '../../runtime/connectors/kafka/settings.js';
import type { Oversized, RecordFormat } from '../../runtime/connectors/kafka/write/change-encoder.js';
import { RecordTooLarge, TopicWriter } from '../../runtime/connectors/kafka/write/topic-writer.js';
import { QueryFailure } from '../../runtime/query-failure.js';
import type { Destination, DestinationListener, Reach } from './destination.js';

/** A delay is reported once it has outlasted a leader's move. */
const GRACE_MILLIS = 2000;
const CHARACTERS_SHOWN = 120;

/** It also names the sink's transactions. */
export function groupOfSink(id: string): string {
  return `weir-sink-${id}`;
}

/** Words what a topic's writer meets, and decides what becomes of a row that is too large for the topic. */
export class TopicDestination implements Destination {
  readonly isInterruptible = true;
  private readonly writer: TopicWriter;
  private listener?: DestinationListener;
  private obstacle?: Oversized;
  /** The records that someone has asked it to skip. */
  private readonly waived = new Set<string>();

  constructor(
    private readonly target: Extract<SinkDefinition['target'], { kind: 'kafka' }>,
    format: Omit<RecordFormat, 'compression'>,
    private readonly settings: KafkaSettings,
    private readonly id: string,
  ) {
    const { topic, compression, onError } = target;
    this.writer = new TopicWriter(
      settings,
      topic,
      groupOfSink(id),
      { ...format, compression },
      {
        delayed: (error, millis) => millis > GRACE_MILLIS && this.listener?.delayed(this.describe(error)),
        maySkip: (record) => onError === 'set_aside' || this.waived.has(placeOf(record)),
        skipped: (record, limit) =>
          this.listener?.setAside({ message: `the row ${this.excessOf(record, limit)}`, record: record.sample }),
      },
    );
  }

  get setAside(): number {
    return this.writer.committed.skipped;
  }

  get warnings(): string[] {
    const { setAside, writer } = this;
    const topic = `topic "${this.target.topic}"`;
    const rows = setAside === 1 ? '1 row was' : `${setAside} rows were`;
    return [
      ...(setAside > 0 ? [`${rows} too large for ${topic}, and left out of it. The sink's rejects say which.`] : []),
      ...(writer.committed.wasRemade
        ? [
            `The sink's ${topic} seems to have been deleted, and then lacks what was written before. To fill it, drop the sink, delete the topic, and create the sink again.`,
          ]
        : []),
    ];
  }

  async open(listener: DestinationListener, hasWritten: boolean): Promise<Reach> {
    this.listener = listener;
    await this.explained(this.writer.open(hasWritten));
    return this.writer.committed;
  }

  async write(batches: Iterable<Batch>, digest?: number): Promise<void> {
    await this.explained(this.writer.write(batches, digest));
    this.obstacle = undefined;
    this.waived.clear();
  }

  skip(): boolean {
    if (this.obstacle) this.waived.add(placeOf(this.obstacle));
    return this.obstacle !== undefined;
  }

  close(): Promise<void> {
    return this.writer.close();
  }

  private explained(work: Promise<void>): Promise<void> {
    return work.catch((error) => {
      if (!(error instanceof RecordTooLarge)) throw new Error(this.describe(error));
      const { record, limit } = error;
      // The first time, the instants before it have yet to be written.
      const isFinal = this.target.onError === 'fail' && this.obstacle !== undefined;
      this.obstacle = record;
      const shown =
        record.sample.length > CHARACTERS_SHOWN ? `${record.sample.slice(0, CHARACTERS_SHOWN)}…` : record.sample;
      const cause = `The sink cannot write the row ${shown} of time ${record.time}: it ${this.excessOf(record, limit)}`;
      const option = "create the sink with on_error = 'set_aside'";
      if (isFinal) throw new QueryFailure('row_failed', `${cause}. Raise that limit, or ${option}.`);
      throw new Error(`${cause}. Raise that limit, skip the row by POST /v1/queries/${this.id}/skip, or ${option}`);
    });
  }

  private excessOf({ bytes }: Oversized, limit: number): string {
    return `takes ${bytes} bytes, and max.message.bytes of topic "${this.target.topic}" allows ${limit}`;
  }

  private describe(error: unknown): string {
    // A broker answers a write only once its followers and the transaction's coordinator have answered it.
    const aside =
      error instanceof NoAnswer && error.wasSent && /silent/.test(error.reason)
        ? '; it may be waiting for another broker'
        : '';
    return `The sink cannot write: ${describeKafkaError(error, this.target.topic, this.settings, 'written')}${aside}`;
  }
}

function placeOf({ time, index }: Oversized): string {
  return `${time} ${index}`;
}
