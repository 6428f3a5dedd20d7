/**
 * All that Weir takes from kafkajs: SASL, the names of Kafka's errors, and the encoding of requests that carry no
 * records. None of that is public there, so the version is pinned. Its connections, retries and producer are not used,
 * since a retry of theirs can lose or double records when a leader moves.
 */
import { createRequire } from 'node:module';
import { KafkaError } from '../errors.js';
import type { KafkaSettings } from '../settings.js';
import type { Encoded, Request, Versions } from './wire.js';

export interface Status {
  readonly errorCode: number;
  readonly errorMessage?: string | null;
}

export interface ProducerIdentity {
  readonly transactionalId: string;
  readonly producerId: string;
  readonly producerEpoch: number;
}

interface Member {
  readonly groupId: string;
  readonly memberId: string;
}

type PerTopic<Partition> = readonly { readonly topic: string; readonly partitions: readonly Partition[] }[];
type Offsets = PerTopic<{ readonly partition: number; readonly offset: string; readonly metadata?: string }>;

export interface NewTopic {
  readonly topic: string;
  readonly numPartitions: number;
  readonly replicationFactor: number;
  readonly configEntries: readonly { readonly name: string; readonly value: string }[];
}

/** What each request is given, and its reply, in kafkajs's words. The caller checks the error codes. */
interface Exchanges {
  FindCoordinator: [
    { groupId: string; coordinatorType: number },
    Status & { coordinator: { host: string; port: number } },
  ];
  InitProducerId: [
    { transactionalId: string; transactionTimeout: number },
    Status & Omit<ProducerIdentity, 'transactionalId'>,
  ];
  AddPartitionsToTxn: [ProducerIdentity & { topics: PerTopic<number> }, { errors: { partitionErrors: Status[] }[] }];
  AddOffsetsToTxn: [ProducerIdentity & { groupId: string }, Status];
  TxnOffsetCommit: [ProducerIdentity & { groupId: string; topics: Offsets }, { topics: PerTopic<Status> }];
  EndTxn: [ProducerIdentity & { transactionResult: boolean }, Status];
  OffsetCommit: [Member & { groupGenerationId: number; topics: Offsets }, { responses: PerTopic<Status> }];
  JoinGroup: [
    Member & {
      sessionTimeout: number;
      rebalanceTimeout: number;
      protocolType: string;
      groupProtocols: { name: string; metadata: Buffer }[];
    },
    Status & { generationId: number; memberId: string; members: { memberId: string; memberMetadata: Buffer }[] },
  ];
  SyncGroup: [
    Member & { generationId: number; groupAssignment: { memberId: string; memberAssignment: Buffer }[] },
    Status & { memberAssignment: Buffer },
  ];
  Heartbeat: [Member & { groupGenerationId: number }, Status];
  LeaveGroup: [Member, Status];
  DeleteGroups: [readonly string[], { results: Status[] }];
  CreateTopics: [{ topics: readonly NewTopic[]; timeout: number }, { topicErrors: Status[] }];
  DeleteTopics: [{ topics: readonly string[]; timeout: number }, { topicErrors: Status[] }];
  DeleteRecords: [{ topics: Offsets; timeout: number }, { topics: PerTopic<Status> }];
  DescribeConfigs: [
    { resources: { type: number; name: string; configNames: readonly string[] }[]; includeSynonyms: boolean },
    { resources: (Status & { configEntries: { configName: string; configValue: string | null }[] })[] },
  ];
}

export type RequestName = keyof Exchanges;
export type Given<Name extends RequestName> = Exchanges[Name][0];
export type Reply<Name extends RequestName> = Exchanges[Name][1];

interface Protocol {
  readonly request: { apiKey: number; apiVersion: number; encode(): Promise<{ buffer: Buffer }> };
  readonly response: {
    decode(bytes: Buffer): Promise<{ clientSideThrottleTime?: number }>;
    parse(decoded: unknown): unknown;
  };
}

/** Errors that are younger than kafkajs. */
const LATER_ERRORS = [
  { code: 89, type: 'THROTTLING_QUOTA_EXCEEDED', retriable: true, message: 'A quota has been exceeded' },
  { code: 90, type: 'PRODUCER_FENCED', retriable: false, message: 'A newer producer has the same transactional id' },
  { code: 100, type: 'UNKNOWN_TOPIC_ID', retriable: true, message: 'The broker has no topic with this id' },
  { code: 103, type: 'INCONSISTENT_TOPIC_ID', retriable: true, message: 'The broker has another topic of this name' },
];
/** kafkajs takes these for final, though Kafka's own clients try again. */
const PASSING_ERRORS = ['CONCURRENT_TRANSACTIONS', 'OPERATION_NOT_ATTEMPTED', 'REPLICA_NOT_AVAILABLE'];

/** Each part is loaded when it is first needed. */
const load = createRequire(import.meta.url);

export function request<Name extends RequestName>(
  name: Name,
  given: Given<Name>,
  waitMillis = 0,
): Request<Reply<Name>> {
  return (versions) => {
    const { requests, lookup } = load('kafkajs/src/protocol/requests');
    const own = name === 'FindCoordinator' ? 'GroupCoordinator' : name;
    const key = load('kafkajs/src/protocol/requests/apiKeys')[own];
    return encoded(lookup(versions)(key, requests[own])(given), waitMillis) as Promise<Encoded<Reply<Name>>>;
  };
}

async function encoded({ request, response }: Protocol, waitMillis: number): Promise<Encoded<unknown>> {
  const { buffer } = await request.encode();
  const decode: Encoded<unknown>['decode'] = async (bytes, throttled) => {
    const reply = await response.decode(bytes);
    throttled(reply.clientSideThrottleTime ?? 0);
    return reply;
  };
  return { key: request.apiKey, version: request.apiVersion, body: [buffer], waitMillis, decode };
}

export function errorOf({ errorCode, errorMessage }: Status): KafkaError {
  const known: typeof LATER_ERRORS = [...load('kafkajs/src/protocol/error').errorCodes, ...LATER_ERRORS];
  const found = known.find(({ code }) => code === errorCode);
  const { type = 'UNKNOWN', message = `Kafka gives error code ${errorCode}`, retriable = false } = found ?? {};
  return new KafkaError(type, (errorMessage || message).replace(/\.$/, ''), retriable || PASSING_ERRORS.includes(type));
}

/** Throws the error that says most: one that is final, if any is. */
export function check(...statuses: readonly Status[]): void {
  const errors = statuses.filter(({ errorCode }) => errorCode !== 0).map(errorOf);
  if (errors.length > 0) throw errors.find(({ isRetriable }) => !isRetriable) ?? errors[0];
}

/** Gives how many milliseconds the session lasts, or 0 if it has no end. */
export async function authenticate(
  sasl: NonNullable<KafkaSettings['sasl']>,
  versions: Versions,
  send: (request: Encoded<unknown>) => Promise<unknown>,
): Promise<number> {
  const Authenticator = load('kafkajs/src/broker/saslAuthenticator');
  const silent = { namespace: () => silent, debug: () => undefined, error: () => undefined };
  let outage: unknown;
  const connection = {
    sasl: { ...sasl },
    send: async (protocol: Protocol) =>
      protocol.response.parse(
        await send(await encoded(protocol, 0)).catch((error) => {
          outage = error;
          throw error;
        }),
      ),
  };
  const authenticator = new Authenticator(connection, silent, versions, true);
  await authenticator.authenticate().catch(({ message }: Error) => {
    throw outage ?? new KafkaError('SASL_AUTHENTICATION_FAILED', message);
  });
  return Number(authenticator.sessionLifetime);
}

/** What the members of a consumer group tell one another, in the form that Kafka's tools can show. */
export function consumerProtocol(): typeof import('kafkajs').AssignerProtocol {
  return load('kafkajs/src/consumer/assignerProtocol');
}
