/** Asks the leaders of one topic's partitions for their records and offsets. It keeps no place of its own. */
import { Brokers } from './brokers.js';
import { KafkaError } from './errors.js';
import { fetchRequest, type PartitionReply } from './protocol/fetch.js';
import { check, errorOf, request } from './protocol/kafkajs.js';
import { type Leader, metadataRequest, type TopicLayout } from './protocol/metadata.js';
import { epochEndRequest, listOffsetsRequest, type Place } from './protocol/offsets.js';
import type { KafkaSettings } from './settings.js';

const BYTES_PER_FETCH = 8 * 1024 * 1024;
const BYTES_PER_PARTITION = { least: 256 * 1024, most: 4 * 1024 * 1024 };
const ROUND_TRIP_MILLIS = 100;

/** Which records were asked for. An offset means something only in the log of one leader of one topic. */
export interface Asked {
  readonly partition: number;
  readonly from: number;
  /** As `logOf` gives it. */
  readonly log: string;
}

export interface Fetched extends PartitionReply, Asked {
  /** By the wall clock. An answer may have lain unread, so it is never later than the broker was told to answer. */
  readonly answeredAt: number;
}

export interface Refused extends Asked {
  readonly error: unknown;
}

export function logOf({ id, leaders }: TopicLayout, partition: number): string {
  return `${id}/${leaders[partition]?.epoch}`;
}

export class TopicClient {
  private readonly brokers: Brokers;
  private requests = 0;

  constructor(
    settings: KafkaSettings,
    private readonly topic: string,
  ) {
    this.brokers = new Brokers(settings);
  }

  /** Whether a quota is keeping it waiting. */
  get isThrottled(): boolean {
    return this.brokers.throttledUntil > performance.now();
  }

  layout(): Promise<TopicLayout> {
    return this.brokers.layout(this.topic);
  }

  /** Whether any broker that answers still knows the topic by this id. One may lag behind the others. */
  async isKnownAs(id: string): Promise<boolean> {
    const { brokers, topic } = this;
    const answers = await Promise.allSettled(brokers.known.map((each) => brokers.send(each, metadataRequest([topic]))));
    return answers.some((answer) => answer.status === 'fulfilled' && answer.value.topics[0].id === id);
  }

  /** For a time that no record has reached, a partition's offset is -1. */
  async offsets(layout: TopicLayout, partitions: readonly number[], place: Place): Promise<Map<number, number>> {
    const answers = [...byLeader(layout, partitions)].map(async ([address, own]) => {
      const epochs = new Map(own.map((partition) => [partition, layout.leaders[partition].epoch]));
      return this.brokers.send(address ?? noLeader(own[0]), listOffsetsRequest(this.topic, epochs, place));
    });
    return new Map((await Promise.all(answers)).flat());
  }

  /** Where, in the log of `leader`, the records end that the leader of an `earlier` epoch had. -1 if that is not known. */
  async epochEnd(partition: number, { address, epoch }: Leader, earlier: number): Promise<number> {
    return this.brokers.send(address ?? noLeader(partition), epochEndRequest(this.topic, partition, epoch, earlier));
  }

  /** The partitions have one leader. It never fails as a whole, and under a quota it may give nothing. */
  async fetch(
    layout: TopicLayout,
    offsets: ReadonlyMap<number, number>,
    waitMillis: number,
  ): Promise<(Fetched | Refused)[]> {
    const { least, most } = BYTES_PER_PARTITION;
    const bytesEach = Math.max(least, Math.min(most, Math.floor(BYTES_PER_FETCH / offsets.size)));
    const all = [...offsets].map(([partition, offset]) => ({
      partition,
      offset,
      leaderEpoch: layout.leaders[partition].epoch,
    }));
    // A broker fills its answer in the order asked, so each partition gets its turn at the front.
    const wanted = [...all.splice(this.requests++ % all.length), ...all];
    const asked = (partition: number): Asked => ({
      partition,
      from: offsets.get(partition) ?? -1,
      log: logOf(layout, partition),
    });
    try {
      const address = layout.leaders[wanted[0].partition].address ?? noLeader(wanted[0].partition);
      const message = fetchRequest(layout, wanted, { waitMillis, bytes: BYTES_PER_FETCH, bytesEach });
      const dueAt = Date.now() + waitMillis + ROUND_TRIP_MILLIS;
      return (await this.brokers.send(address, message, 'records')).map((reply) =>
        reply.errorCode === 0
          ? { ...reply, ...asked(reply.partition), answeredAt: Math.min(Date.now(), dueAt) }
          : { ...asked(reply.partition), error: errorOf(reply) },
      );
    } catch (error) {
      return wanted.map(({ partition }) => ({ ...asked(partition), error }));
    }
  }

  /** Sets a group's offsets from outside it, which Kafka allows while the group has no members. */
  commit(groupId: string, offsets: ReadonlyMap<number, number>): Promise<void> {
    const { brokers, topic } = this;
    const partitions = [...offsets].map(([partition, offset]) => ({ partition, offset: String(offset) }));
    const given = { groupId, groupGenerationId: -1, memberId: '', topics: [{ topic, partitions }] };
    return brokers.atCoordinator('group', groupId, async (address) =>
      check(...(await brokers.send(address, request('OffsetCommit', given))).responses[0].partitions),
    );
  }

  close(): void {
    this.brokers.close();
  }
}

/** Those that have no leader for now are under `undefined`. */
export function byLeader({ leaders }: TopicLayout, partitions: Iterable<number>): Map<string | undefined, number[]> {
  const groups = new Map<string | undefined, number[]>();
  for (const partition of partitions) {
    const { address } = leaders[partition];
    if (!groups.get(address)?.push(partition)) groups.set(address, [partition]);
  }
  return groups;
}

export function noLeader(partition: number): never {
  throw new KafkaError('LEADER_NOT_AVAILABLE', `partition ${partition} has no leader`, true);
}
