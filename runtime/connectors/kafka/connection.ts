/** Reaching the brokers through kafkajs, and saying why that fails. */
import { createRequire } from 'node:module';
import type { Cluster, Kafka, Producer, ProducerConfig, RetryOptions, SASLOptions } from 'kafkajs';
import { replySocket } from './reply-socket.js';

export const SASL_MECHANISMS = ['plain', 'scram-sha-256', 'scram-sha-512'] as const;
export const READ_COMMITTED = 1;

export interface KafkaSettings {
  readonly brokers: readonly string[];
  /** In PEM. Without `ca`, the usual authorities are trusted. */
  readonly tls?: { readonly ca?: string; readonly cert?: string; readonly key?: string };
  readonly sasl?: {
    readonly mechanism: (typeof SASL_MECHANISMS)[number];
    readonly username: string;
    readonly password: string;
  };
  /** A URL, which may hold a user and a password. */
  readonly schemaRegistry?: string;
  /** Once a query is this many records behind a topic, other workers read it ahead. */
  readonly longBacklog?: number;
}

const require = createRequire(import.meta.url);

/** kafkajs 2.2.4 sets a timer again and again even when no request waits, which keeps an idle connection busy. */
function stopIdleTimer(): void {
  const { prototype } = require('kafkajs/src/network/requestQueue');
  if (prototype.idleTimerStopped) return;
  const schedule = prototype.scheduleCheckPendingRequests;
  prototype.idleTimerStopped = true;
  prototype.scheduleCheckPendingRequests = function (this: { pending: unknown[] }) {
    if (this.pending.length > 0) schedule.call(this);
  };
}

/** It also keeps the empty rest of each reply, and copies the next one to join the two. */
function stopCopyingReplies(): void {
  const { prototype } = require('kafkajs/src/network/connection');
  if (prototype.copyingStopped) return;
  const take = prototype.processData;
  prototype.copyingStopped = true;
  prototype.processData = function (this: { bytesBuffered: number; chunks: Buffer[] }, bytes: Buffer) {
    if (this.bytesBuffered === 0) this.chunks = [];
    take.call(this, bytes);
  };
}

/** The library is loaded only when a topic is first used. */
export function openKafka({ brokers, tls, sasl }: KafkaSettings, retry: RetryOptions): Kafka {
  const { Kafka, logLevel } = require('kafkajs') as typeof import('kafkajs');
  stopIdleTimer();
  stopCopyingReplies();
  return new Kafka({
    brokers: [...brokers],
    ssl: tls,
    sasl: sasl as SASLOptions | undefined,
    clientId: 'weir',
    logLevel: logLevel.NOTHING,
    connectionTimeout: 3000,
    socketFactory: replySocket,
    retry,
  });
}

/** It sends one request at a time, which keeps its records in order. */
export function producerOf(kafka: Kafka, config: ProducerConfig): Producer {
  const { Partitioners } = require('kafkajs') as typeof import('kafkajs');
  return kafka.producer({ ...config, maxInFlightRequests: 1, createPartitioner: Partitioners.DefaultPartitioner });
}

export function clusterOf(kafka: Kafka): Cluster {
  const create = Object.getOwnPropertySymbols(kafka).find(
    ({ description }) => description === 'private:Kafka:createCluster',
  ) as symbol;
  const factory = (kafka as unknown as Record<symbol, (options: object) => Cluster>)[create];
  return factory({ metadataMaxAge: 300_000, allowAutoTopicCreation: false, isolationLevel: READ_COMMITTED });
}

export function describeKafkaError(
  error: unknown,
  topic: string,
  { brokers, tls, sasl }: KafkaSettings,
  verb = 'read',
): string {
  let cause = error as { type?: string; name: string; message: string; cause?: unknown };
  while (cause.cause instanceof Error) cause = cause.cause;
  const { type, name, message } = cause;
  if (type === 'UNKNOWN_TOPIC_OR_PARTITION') return `topic "${topic}" does not exist`;
  if (/SASL/.test(`${name} ${type}`)) return `the broker refuses the user "${sasl?.username}" (${message})`;
  if (/certificate|altnames/i.test(message))
    return `TLS fails with ${brokers.join(', ')} (${message}); see --kafka-ca and --kafka-cert`;
  if (!/Connection|Timeout|BrokerNotFound/.test(name)) return `topic "${topic}" cannot be ${verb} (${message})`;
  const missing = [...(tls ? [] : ['--kafka-tls']), ...(sasl ? [] : ['--kafka-sasl'])];
  const hint = /Closed|ECONNRESET/.test(message) && missing.length > 0 ? `; it may need ${missing.join(' or ')}` : '';
  return `no broker answers at ${brokers.join(', ')} (${message})${hint}`;
}
