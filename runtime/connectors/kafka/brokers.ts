/** The brokers of a cluster, as one reader or writer sees them. Any that is up can say where the rest are. */
import { setTimeout as sleep } from 'node:timers/promises';
import { isRetriable, KafkaError, NO_BROKER, NoAnswer, typeOf } from './errors.js';
import { Connection } from './protocol/connection.js';
import { check, errorOf, request } from './protocol/kafkajs.js';
import { type Metadata, metadataRequest, type TopicLayout } from './protocol/metadata.js';
import type { Request } from './protocol/wire.js';
import type { KafkaSettings } from './settings.js';

/** When one broker has not answered for this long, the next is asked too. */
const HEDGE_MILLIS = 400;
const RETRY_MILLIS = { first: 2, longest: 250 };

const COORDINATORS = {
  group: { type: 0, topic: '__consumer_offsets', settings: 'offsets.topic.replication.factor' },
  transaction: {
    type: 1,
    topic: '__transaction_state',
    settings: 'transaction.state.log.replication.factor, transaction.state.log.min.isr',
  },
} as const;
/** How many replicas Kafka gives those topics by default. */
export const USUAL_REPLICAS = 3;
/** How long to keep asking for a topic that has just been created, and so is unknown to some brokers. */
export const NEW_TOPIC_MILLIS = 5000;

/** Fetches and writes have connections of their own, since a broker answers nothing else on one while it waits. */
export type Lane = 'control' | 'records';

/** For each `--brokers` list, the address that last answered this thread. */
const lastAnswered = new Map<string, string>();

export class Brokers {
  /** The addresses of those that were up at the last look. */
  known: readonly string[] = [];
  private readonly connections = new Map<string, Connection>();
  private readonly coordinators = new Map<string, string>();
  private isClosed = false;

  constructor(readonly settings: KafkaSettings) {}

  /** Until when a quota holds back any of its connections, by `performance.now`. */
  get throttledUntil(): number {
    return Math.max(...[...this.connections.values()].map((each) => each.throttledUntil));
  }

  async send<Reply>(address: string, message: Request<Reply>, lane: Lane = 'control'): Promise<Reply> {
    if (this.isClosed) throw new KafkaError('CLOSED', 'Weir has closed its connections');
    const key = `${lane} ${address}`;
    let connection = this.connections.get(key);
    if (!connection || connection.isClosed) connection = new Connection(address, this.settings);
    this.connections.set(key, connection);
    return connection.send(message);
  }

  async metadata(topics: readonly string[] | 'all'): Promise<Metadata> {
    const metadata = await this.askAny(metadataRequest(topics));
    if (metadata.brokers.size > 0) this.known = [...metadata.brokers.values()];
    return metadata;
  }

  /** Throws if the topic does not exist. */
  async layout(topic: string): Promise<TopicLayout> {
    const [layout] = (await this.metadata([topic])).topics;
    check(layout);
    return layout;
  }

  /** Does `work` with the address of a coordinator, which is looked for anew if that may have moved. */
  async atCoordinator<Result>(
    kind: keyof typeof COORDINATORS,
    id: string,
    work: (address: string) => Promise<Result>,
  ): Promise<Result> {
    const key = `${kind} ${id}`;
    const address = this.coordinators.get(key) ?? (await this.findCoordinator(kind, id));
    this.coordinators.set(key, address);
    return work(address).catch((error) => {
      if (typeOf(error) !== 'CONCURRENT_TRANSACTIONS') this.coordinators.delete(key);
      throw error;
    });
  }

  close(): void {
    this.isClosed = true;
    for (const connection of this.connections.values()) connection.close();
  }

  private async findCoordinator(kind: keyof typeof COORDINATORS, id: string): Promise<string> {
    const { type, topic, settings } = COORDINATORS[kind];
    const reply = await this.askAny(request('FindCoordinator', { groupId: id, coordinatorType: type }));
    if (reply.errorCode === 0) return `${reply.coordinator.host}:${reply.coordinator.port}`;
    const error = errorOf(reply);
    if (!error.isRetriable) throw error;
    const { brokers, topics } = await this.metadata([topic]);
    if (topics[0].errorCode === 0 || brokers.size >= USUAL_REPLICAS)
      throw new KafkaError(error.type, `Kafka has no ${kind} coordinator for now`, true);
    const rest = kind === 'transaction' ? ` and ${COORDINATORS.group.settings}` : '';
    const advice = `set ${settings}${rest} to ${brokers.size} on the brokers, or start more of them`;
    const count = brokers.size === 1 ? '1 broker' : `${brokers.size} brokers`;
    throw new KafkaError(error.type, `Kafka cannot create its topic ${topic} with ${count}; ${advice}`, true);
  }

  private askAny<Reply>(message: Request<Reply>): Promise<Reply> {
    const { brokers } = this.settings;
    const list = String(brokers);
    const addresses = [...new Set([lastAnswered.get(list) ?? brokers[0], ...this.known, ...brokers])];
    return new Promise((resolve, reject) => {
      const failures: unknown[] = [];
      let [asked, isSettled] = [0, false];
      let hedge: NodeJS.Timeout | undefined;
      const askNext = (): void => {
        clearTimeout(hedge);
        if (isSettled || asked === addresses.length) return;
        const address = addresses[asked++];
        hedge = setTimeout(askNext, HEDGE_MILLIS);
        this.send(address, message).then(
          (reply) => {
            if (!isSettled) lastAnswered.set(list, address);
            isSettled = true;
            clearTimeout(hedge);
            resolve(reply);
          },
          (error) => {
            askNext();
            if (failures.push(error) < addresses.length) return;
            const refusal = failures.find((each) => !(each instanceof NoAnswer));
            reject(refusal ?? new KafkaError(NO_BROKER, (failures[0] as NoAnswer).reason));
          },
        );
      };
      askNext();
    });
  }
}

/** Tries again while Kafka's errors are passing ones, for up to `millis`. `failed` is told of each, and may throw. */
export async function retrying<Result>(
  millis: number,
  work: () => Promise<Result>,
  failed?: (error: unknown, millisSoFar: number) => void,
): Promise<Result> {
  const began = performance.now();
  for (let pause: number = RETRY_MILLIS.first; ; pause = Math.min(2 * pause, RETRY_MILLIS.longest)) {
    try {
      return await work();
    } catch (error) {
      if (!isRetriable(error) || performance.now() - began > millis) throw error;
      failed?.(error, performance.now() - began);
      await sleep(pause);
    }
  }
}
