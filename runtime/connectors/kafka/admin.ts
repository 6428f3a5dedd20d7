/** Creates and looks after topics and consumer groups. Each call has connections of its own. */
import { Brokers, retrying, USUAL_REPLICAS } from './brokers.js';
import { KafkaError, typeOf } from './errors.js';
import { check, errorOf, type NewTopic, request, type Status } from './protocol/kafkajs.js';
import type { KafkaSettings } from './settings.js';

const PATIENCE_MILLIS = 5000;
/** For partitions or replicas. */
const BROKERS_CHOICE = -1;
const RESOURCES = { topic: 2, broker: 4 };
const REFUSED_SETTINGS = ['POLICY_VIOLATION', 'INVALID_CONFIG', 'INVALID_REQUEST', 'INVALID_REPLICATION_FACTOR'];

/** What a broker takes in one batch, unless it has been told otherwise. */
export const USUAL_MESSAGE_BYTES = 2 ** 20;

type TopicSettings = Readonly<Record<string, string | number>>;

export interface TopicShape {
  /** By default, as many as the broker chooses. */
  readonly partitions?: number;
  readonly settings: TopicSettings;
  /** Left out where the cluster refuses them, as a managed service may. */
  readonly tuning?: TopicSettings;
}

export class TopicAdmin {
  constructor(private readonly settings: KafkaSettings) {}

  /** Leaves alone those that exist. */
  create(names: readonly string[], { partitions = BROKERS_CHOICE, settings, tuning }: TopicShape): Promise<void> {
    return this.withBrokers(async (brokers) => {
      const { topics, controller = brokers.known[0], brokers: up } = await brokers.metadata(names);
      const missing = topics.filter(
        (topic) => topic.errorCode !== 0 && errorOf(topic).type === 'UNKNOWN_TOPIC_OR_PARTITION',
      );
      if (missing.length === 0) return;
      const attempt = async (replicationFactor: number, all: TopicSettings): Promise<void> => {
        const configEntries = Object.entries(all).map(([name, value]) => ({ name, value: String(value) }));
        const wanted = missing.map(
          ({ name }): NewTopic => ({ topic: name, numPartitions: partitions, replicationFactor, configEntries }),
        );
        const creation = request('CreateTopics', { topics: wanted, timeout: PATIENCE_MILLIS }, PATIENCE_MILLIS);
        checkExcept('TOPIC_ALREADY_EXISTS', (await brokers.send(controller, creation)).topicErrors);
      };
      const refused = (error: unknown): void => {
        if (!REFUSED_SETTINGS.includes(typeOf(error))) throw error;
      };
      const replicas = await replicasWanted(brokers, up);
      for (const factor of [replicas, Math.min(replicas, up.size)])
        for (const all of [{ ...settings, ...tuning }, settings])
          if (await attempt(factor, all).then(() => true, refused)) return;
      await attempt(BROKERS_CHOICE, settings);
    });
  }

  list(): Promise<string[]> {
    return this.withBrokers(async (brokers) => (await brokers.metadata('all')).topics.map(({ name }) => name));
  }

  /** The topic's `max.message.bytes`. Not every user may ask for it. */
  async messageLimit(name: string): Promise<number | undefined> {
    return Number(await this.setting(name, 'max.message.bytes')) || undefined;
  }

  cleanupPolicy(name: string): Promise<string | undefined> {
    return this.setting(name, 'cleanup.policy');
  }

  /** Deletes the first partition's records before an offset. */
  trim(topic: string, offset: number): Promise<void> {
    return this.withBrokers(async (brokers) => {
      const [{ address }] = (await brokers.layout(topic)).leaders;
      if (!address) throw new KafkaError('LEADER_NOT_AVAILABLE', 'it has no leader', true);
      const topics = [{ topic, partitions: [{ partition: 0, offset: String(offset) }] }];
      const deletion = request('DeleteRecords', { topics, timeout: PATIENCE_MILLIS }, PATIENCE_MILLIS);
      check(...(await brokers.send(address, deletion)).topics[0].partitions);
    });
  }

  remove(topics: readonly string[]): Promise<void> {
    return this.withBrokers(async (brokers) => {
      const { controller = brokers.known[0] } = await brokers.metadata([]);
      const deletion = request('DeleteTopics', { topics, timeout: PATIENCE_MILLIS }, PATIENCE_MILLIS);
      checkExcept('UNKNOWN_TOPIC_OR_PARTITION', (await brokers.send(controller, deletion)).topicErrors);
    });
  }

  /** Gives those that are still there for a reason that may pass, such as a transaction that has yet to end. */
  removeGroups(groups: readonly string[]): Promise<string[]> {
    return this.withBrokers(async (brokers) => {
      const left: string[] = [];
      for (const group of groups) {
        const { results } = await brokers.atCoordinator('group', group, (address) =>
          brokers.send(address, request('DeleteGroups', [group])),
        );
        if (results.some((result) => result.errorCode !== 0 && errorOf(result).isRetriable)) left.push(group);
      }
      return left;
    });
  }

  private setting(topic: string, name: string): Promise<string | undefined> {
    return this.withBrokers(async (brokers) => {
      const { address } = (await brokers.layout(topic)).leaders.find((each) => each.address) ?? {};
      return (await settingsOf(brokers, address ?? brokers.known[0], 'topic', topic, [name]))[0];
    });
  }

  private withBrokers<Result>(work: (brokers: Brokers) => Promise<Result>): Promise<Result> {
    const brokers = new Brokers(this.settings);
    return retrying(PATIENCE_MILLIS, () => work(brokers)).finally(() => brokers.close());
  }
}

/**
 * As many as Kafka gives its own topic of offsets, or new topics by default. The brokers that are up just now would be
 * a poor guide, since a topic that is made during an outage keeps its replicas for good.
 */
async function replicasWanted(brokers: Brokers, up: ReadonlyMap<number, string>): Promise<number> {
  const names = ['offsets.topic.replication.factor', 'default.replication.factor'];
  const asked = [...up].map(([id, address]) => settingsOf(brokers, address, 'broker', String(id), names));
  const [own = USUAL_REPLICAS, usual = 1] = (await Promise.any(asked).catch(() => [])).map(
    (text) => Number(text) || undefined,
  );
  return Math.max(Math.min(own, USUAL_REPLICAS), usual);
}

/** Nothing for a setting that the broker does not show, or not to this user. */
async function settingsOf(
  brokers: Brokers,
  address: string,
  kind: keyof typeof RESOURCES,
  name: string,
  configNames: readonly string[],
): Promise<(string | undefined)[]> {
  const resources = [{ type: RESOURCES[kind], name, configNames }];
  const [found] = (await brokers.send(address, request('DescribeConfigs', { resources, includeSynonyms: false })))
    .resources;
  if (found.errorCode !== 0 && errorOf(found).isRetriable) throw errorOf(found);
  return configNames.map(
    (wanted) => found.configEntries.find(({ configName }) => configName === wanted)?.configValue ?? undefined,
  );
}

function checkExcept(harmless: string, statuses: readonly Status[]): void {
  check(...statuses.filter((status) => status.errorCode !== 0 && errorOf(status).type !== harmless));
}
