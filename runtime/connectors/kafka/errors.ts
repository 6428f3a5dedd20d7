/** Why Kafka cannot be used, and how to say so. */
import type { KafkaSettings } from './settings.js';

/** `type` is Kafka's name for an error code, or one of Weir's own. */
export class KafkaError extends Error {
  constructor(
    readonly type: string,
    message: string,
    readonly isRetriable = false,
  ) {
    super(message);
  }
}

/** One broker cannot be reached. If the request `wasSent`, nobody knows whether it took effect. */
export class NoAnswer extends KafkaError {
  constructor(
    address: string,
    readonly reason: string,
    readonly wasSent: boolean,
  ) {
    super('NO_ANSWER', `the broker at ${address} does not answer: ${reason}`, true);
  }
}

/** None of the brokers can be reached. */
export const NO_BROKER = 'NO_BROKER';

export function typeOf(error: unknown): string {
  return error instanceof KafkaError ? error.type : '';
}

export function isRetriable(error: unknown): boolean {
  return error instanceof KafkaError && error.isRetriable;
}

export function describeKafkaError(
  error: unknown,
  topic: string,
  { brokers, tls, sasl }: KafkaSettings,
  verb = 'read',
): string {
  const [type, { message }] = [typeOf(error), error as Error];
  if (type === 'UNKNOWN_TOPIC_OR_PARTITION') return `topic "${topic}" does not exist`;
  if (/SASL/.test(type)) return `the broker refuses the user "${sasl?.username}" (${message})`;
  if (/certificate|altnames/i.test(message))
    return `TLS fails with ${brokers.join(', ')} (${message}); see --kafka-ca and --kafka-cert`;
  if (type !== NO_BROKER) return `topic "${topic}" cannot be ${verb} (${message})`;
  const missing = [...(tls ? [] : ['--kafka-tls']), ...(sasl ? [] : ['--kafka-sasl'])];
  const isTurnedAway = /closed the connection|another protocol|ECONNRESET/.test(message) && missing.length > 0;
  const hint = isTurnedAway ? `; it may need ${missing.join(' or ')}` : '';
  return `no broker answers at ${brokers.join(', ')} (${message})${hint}`;
}
