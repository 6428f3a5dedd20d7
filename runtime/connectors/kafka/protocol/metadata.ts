/** Metadata, in versions that have leader epochs and topic ids, which kafkajs's lack. */
import { chooseVersion, type Request, WireReader, WireWriter } from './wire.js';

const METADATA = 3;

export interface TopicName {
  readonly name: string;
  /** A topic that is deleted and made again has another. Brokers before Kafka 2.8 give none. */
  readonly id?: string;
}

export interface Leader {
  /** As host:port. There is none while the partition is offline. */
  readonly address?: string;
  /** It rises with each election. -1 if the broker does not say. */
  readonly epoch: number;
}

export interface TopicLayout extends TopicName {
  readonly errorCode: number;
  /** By partition. */
  readonly leaders: readonly Leader[];
}

export interface Metadata {
  /** The address of each broker that is up, by its id. */
  readonly brokers: ReadonlyMap<number, string>;
  readonly controller?: string;
  readonly topics: readonly TopicLayout[];
}

export function metadataRequest(topics: readonly string[] | 'all'): Request<Metadata> {
  return (versions) => {
    // Versions 7 and 8 have leader epochs too, but brokers of that age can give stale ones.
    const version = chooseVersion(versions, METADATA, [4, 9, 10, 12]);
    const isFlexible = version >= 9;
    const out = new WireWriter(isFlexible);
    if (topics === 'all') out.count(-1);
    else out.structs(topics, (name) => (version >= 10 ? out.uuid() : out).string(name));
    // It creates no topic, and asks for nobody's rights.
    for (let flags = version === 12 ? 2 : isFlexible ? 3 : 1; flags > 0; flags--) out.int8(0);
    const decode = (bytes: Buffer, throttled: (millis: number) => void): Metadata => {
      const input = new WireReader(bytes, isFlexible);
      throttled(input.int32());
      return readMetadata(input, version);
    };
    return { key: METADATA, version, isFlexible, body: out.tags().finish(), decode };
  };
}

function readMetadata(input: WireReader, version: number): Metadata {
  const brokers = new Map(
    input.structs(() => {
      const [id, host, port, _rack] = [input.int32(), input.string(), input.int32(), input.string()];
      return [id, `${host}:${port}`] as const;
    }),
  );
  const [_cluster, controller] = [input.string(), brokers.get(input.int32())];
  const topics = input.structs((): TopicLayout => {
    const [errorCode, name, id] = [input.int16(), input.string(), version >= 10 ? input.uuid() : undefined];
    input.skip(1);
    const leaders: Leader[] = [];
    input.structs(() => {
      const [_error, partition, leader] = [input.int16(), input.int32(), input.int32()];
      leaders[partition] = { address: brokers.get(leader), epoch: version >= 7 ? input.int32() : -1 };
      // Its replicas: all, those in sync, and those that are offline.
      for (let lists = version >= 5 ? 3 : 2; lists > 0; lists--) input.skip(4 * input.count());
    });
    if (version >= 8) input.skip(4);
    return { errorCode, name, id, leaders };
  });
  return { brokers, controller, topics };
}
