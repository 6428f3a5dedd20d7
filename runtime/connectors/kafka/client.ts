/**
 * Reads one topic. Weir assigns itself every partition and decides when to fetch, which kafkajs's consumer groups do
 * not allow, so this uses the cluster object beneath them. The version is pinned for that reason.
 */
import { createRequire } from 'node:module';
import type { Cluster } from 'kafkajs';
import { clusterOf, type KafkaSettings, openKafka, READ_COMMITTED } from './connection.js';
import { decodeFetchReply, type FetchReply, type PartitionReply } from './fetch.js';

export interface Fetched extends PartitionReply {
  /** The offset that was asked for. */
  readonly from: number;
  readonly answeredAt: number;
}

interface ProtocolRequest {
  readonly request: { readonly apiVersion: number };
}

/** What a kafkajs Broker has beneath its `fetch`, which would make an object of every record. */
interface BrokerInternals {
  lookupRequest(apiKey: number, definitions: unknown): (request: object) => ProtocolRequest;
  readonly connectionPool: { send(request: ProtocolRequest & { response: object }): Promise<FetchReply> };
}

export const OFFSET_OUT_OF_RANGE = 1;

const require = createRequire(import.meta.url);
const FETCH = 1;
const BYTES_PER_FETCH = 8 * 1024 * 1024;
const BYTES_PER_PARTITION = { least: 256 * 1024, most: 4 * 1024 * 1024 };

export class KafkaClient {
  private readonly cluster: Cluster;
  /** The request that each broker has yet to answer, or whose answer has yet to be taken. */
  private readonly asked = new Map<string, { readonly answer: Promise<Fetched[]>; isSettled: boolean }>();
  private requests = 0;

  constructor(
    settings: KafkaSettings,
    private readonly topic: string,
  ) {
    this.cluster = clusterOf(openKafka(settings, { retries: 0 }));
  }

  /** Connects if need be, and asks anew. */
  async partitions(): Promise<number[]> {
    await this.cluster.connect();
    await this.cluster.addTargetTopic(this.topic);
    await this.cluster.refreshMetadata();
    return this.cluster.findTopicPartitionMetadata(this.topic).map(({ partitionId }) => partitionId);
  }

  /** For a time that no record has reached, a partition's offset is -1. */
  async offsets(partitions: readonly number[], at: 'earliest' | 'latest' | number): Promise<Map<number, number>> {
    const where = typeof at === 'number' ? { fromTimestamp: at } : { fromBeginning: at === 'earliest' };
    const answer = await this.cluster.fetchTopicsOffset([
      { topic: this.topic, partitions: partitions.map((partition) => ({ partition })), ...where },
    ]);
    const [found] = answer as unknown as { partitions: { partition: number; offset: string }[] }[];
    return new Map(found.partitions.map(({ partition, offset }) => [partition, Number(offset)]));
  }

  /** Gives what has come once any broker answers, so that one with idle partitions delays no other. */
  async fetch(offsets: ReadonlyMap<number, number>, waitMillis: number): Promise<Fetched[]> {
    const { asked } = this;
    for (const [nodeId, wanted] of this.byLeader(offsets)) {
      if (asked.has(nodeId)) continue;
      const request = { answer: this.fetchFrom(nodeId, wanted, waitMillis), isSettled: false };
      const settle = (): void => {
        request.isSettled = true;
      };
      request.answer.then(settle, settle);
      asked.set(nodeId, request);
    }
    if (asked.size === 0) throw new Error('none of its partitions has a leader');
    await Promise.race([...asked.values()].map(({ answer }) => answer));
    const settled = [...asked].filter(([, { isSettled }]) => isSettled);
    for (const [nodeId] of settled) asked.delete(nodeId);
    return (await Promise.all(settled.map(([, { answer }]) => answer))).flat();
  }

  /** What all the leaders have now. */
  async fetchNow(offsets: ReadonlyMap<number, number>): Promise<Fetched[]> {
    return (await Promise.all(this.byLeader(offsets).map(([nodeId, own]) => this.fetchFrom(nodeId, own, 0)))).flat();
  }

  /** Sets a group's offsets from outside it, which Kafka allows while the group has no members. */
  async commit(groupId: string, offsets: ReadonlyMap<number, number>): Promise<void> {
    const coordinator = await this.cluster.findGroupCoordinator({ groupId });
    const partitions = [...offsets].map(([partition, offset]) => ({ partition, offset: String(offset) }));
    await coordinator.offsetCommit({
      groupId,
      groupGenerationId: -1,
      memberId: '',
      topics: [{ topic: this.topic, partitions }],
    });
  }

  async close(): Promise<void> {
    await this.cluster.disconnect();
  }

  private byLeader(offsets: ReadonlyMap<number, number>): [nodeId: string, offsets: Map<number, number>][] {
    return Object.entries(this.cluster.findLeaderForPartitions(this.topic, [...offsets.keys()])).map(
      ([nodeId, partitions]) => [nodeId, new Map(partitions.map((each) => [each, offsets.get(each) ?? 0]))],
    );
  }

  private async fetchFrom(
    nodeId: string,
    offsets: ReadonlyMap<number, number>,
    waitMillis: number,
  ): Promise<Fetched[]> {
    const broker = (await this.cluster.findBroker({ nodeId })) as unknown as BrokerInternals;
    const { least, most } = BYTES_PER_PARTITION;
    const maxBytes = Math.max(least, Math.min(most, Math.floor(BYTES_PER_FETCH / offsets.size)));
    const all = [...offsets].map(([partition, offset]) => ({ partition, fetchOffset: String(offset), maxBytes }));
    // A broker fills its answer in the order asked, so each partition gets its turn at the front.
    const partitions = [...all.splice(this.requests++ % all.length), ...all];
    const request = broker.lookupRequest(
      FETCH,
      require('kafkajs/src/protocol/requests').requests.Fetch,
    )({
      replicaId: -1,
      isolationLevel: READ_COMMITTED,
      maxWaitTime: waitMillis,
      minBytes: 1,
      maxBytes: BYTES_PER_FETCH,
      topics: [{ topic: this.topic, partitions }],
    });
    const decode = (bytes: Buffer): FetchReply => decodeFetchReply(bytes, request.request.apiVersion);
    const reply = await broker.connectionPool.send({
      ...request,
      response: { decode, parse: (data: unknown) => data },
    });
    const failure = [reply, ...reply.partitions].find(
      ({ errorCode }) => errorCode !== 0 && errorCode !== OFFSET_OUT_OF_RANGE,
    );
    if (failure) throw require('kafkajs/src/protocol/error').createErrorFromCode(failure.errorCode);
    return reply.partitions.map((each) => ({
      ...each,
      from: offsets.get(each.partition) ?? 0,
      answeredAt: Date.now(),
    }));
  }
}
