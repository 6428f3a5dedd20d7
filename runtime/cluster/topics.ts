/** The topics of one cluster. */
import { TopicAdmin, type TopicShape, USUAL_MESSAGE_BYTES } from '../connectors/kafka/admin.js';
import type { KafkaSettings } from '../connectors/kafka/settings.js';
import type { View } from './seats.js';
import { LONGEST_ABSENCE_MILLIS } from './tail.js';

export const STORED = ['catalog', 'streams', 'state'] as const;
export type Stored = (typeof STORED)[number];

const MEGABYTE = 2 ** 20;
/** Only segments that have been closed are compacted or freed. Some managed services refuse any under 50 MB. */
const SEGMENT_BYTES = 64 * MEGABYTE;
/** What a batch takes beside the value of its one record, at most. */
const BATCH_OVERHEAD = 2048;

const COMPACTED: TopicShape = {
  partitions: 1,
  settings: { 'cleanup.policy': 'compact' },
  tuning: {
    'segment.bytes': SEGMENT_BYTES,
    'segment.ms': 4 * 3_600_000,
    'delete.retention.ms': 2 * LONGEST_ABSENCE_MILLIS,
  },
};
const PASSING: TopicShape = {
  partitions: 1,
  settings: { 'cleanup.policy': 'delete' },
  tuning: { 'segment.bytes': SEGMENT_BYTES, 'retention.ms': 3_600_000, 'retention.bytes': -1 },
};

export class ClusterTopics {
  /** It also names the consumer group and the transactions. */
  readonly prefix: string;
  /** The most bytes of one record, once the stored topics exist. */
  pieceBytes = 0;
  private readonly admin: TopicAdmin;

  constructor(
    readonly settings: KafkaSettings,
    readonly name: string,
  ) {
    this.prefix = `weir.${name}`;
    this.admin = new TopicAdmin(settings);
  }

  stored(kind: Stored): string {
    return `${this.prefix}.${kind}`;
  }

  exchange(seat: string): string {
    return `${this.prefix}.exchange.${seat}`;
  }

  async createStored(): Promise<void> {
    await this.admin.create(
      STORED.map((kind) => this.stored(kind)),
      COMPACTED,
    );
    const limit = await this.admin.messageLimit(this.stored('state'));
    this.pieceBytes = Math.min(limit ?? Infinity, USUAL_MESSAGE_BYTES) - BATCH_OVERHEAD;
  }

  createExchange(seat: string): Promise<void> {
    return this.admin.create([this.exchange(seat)], PASSING);
  }

  trimExchange(seat: string, offset: number): Promise<void> {
    return this.admin.trim(this.exchange(seat), offset);
  }

  removeExchange(seat: string): Promise<void> {
    return this.admin.remove([this.exchange(seat)]);
  }

  /** Those of seats that have gone. A later generation's are spared, in case the view is out of date. */
  async sweep({ generation, seats }: View): Promise<void> {
    const start = this.exchange('');
    const isStray = (seat: string): boolean =>
      Number.parseInt(seat, 10) <= generation && !seats.some(({ id }) => id === seat);
    const strays = (await this.admin.list()).filter(
      (topic) => topic.startsWith(start) && isStray(topic.slice(start.length)),
    );
    if (strays.length > 0) await this.admin.remove(strays);
  }
}
