/** How to reach Kafka. The password comes only from the environment, since other users can read a command line. */
import { readFileSync } from 'node:fs';
import { type Command, InvalidArgumentError } from 'commander';
import { type KafkaSettings, SASL_MECHANISMS } from '../../runtime/connectors/kafka/settings.js';
import { flag, list } from './flags.js';
import { UsageError } from './scripts.js';

export interface KafkaFlags {
  readonly brokers?: string[];
  readonly kafkaTls?: boolean;
  readonly kafkaCa?: string;
  readonly kafkaCert?: string;
  readonly kafkaKey?: string;
  readonly kafkaSasl?: (typeof SASL_MECHANISMS)[number];
  readonly kafkaUser?: string;
  readonly schemaRegistry?: string;
}

function brokerList(text: string): string[] {
  const brokers = list(text).map((broker) => (/:\d+$/.test(broker) ? broker : `${broker}:9092`));
  if (brokers.every((broker) => /^[\w.-]+:\d+$/.test(broker))) return brokers;
  throw new InvalidArgumentError('Write it like kafka1:9092,kafka2:9092.');
}

function mechanism(text: string): string {
  if (SASL_MECHANISMS.some((each) => each === text.toLowerCase())) return text.toLowerCase();
  throw new InvalidArgumentError(`Use ${SASL_MECHANISMS.join(' or ')}.`);
}

function pemFile(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch (error) {
    throw new InvalidArgumentError(`It cannot be read: ${(error as NodeJS.ErrnoException).code}.`);
  }
}

export function withKafkaFlags(command: Command): Command {
  return command
    .addOption(flag('--brokers <list>', 'Kafka brokers, as host:port,host:port', brokerList))
    .addOption(flag('--kafka-tls', 'reach the brokers over TLS'))
    .addOption(
      flag('--kafka-ca <file>', "the authority that signed the brokers' certificates, in PEM; implies TLS", pemFile),
    )
    .addOption(flag('--kafka-cert <file>', "Weir's own certificate, in PEM; implies TLS", pemFile))
    .addOption(flag('--kafka-key <file>', 'the key of that certificate, in PEM', pemFile))
    .addOption(flag('--kafka-sasl <mechanism>', SASL_MECHANISMS.join(', '), mechanism))
    .addOption(flag('--kafka-user <name>', 'the SASL user, whose password is in WEIR_KAFKA_PASSWORD'))
    .addOption(flag('--schema-registry <url>', 'where the schemas of Avro topics are'));
}

export function kafkaSettings(flags: KafkaFlags): KafkaSettings {
  const {
    brokers = [],
    kafkaCa: ca,
    kafkaCert: cert,
    kafkaKey: key,
    kafkaSasl,
    kafkaUser: username,
    schemaRegistry,
  } = flags;
  const { WEIR_KAFKA_PASSWORD: password, WEIR_KAFKA_TLS } = process.env;
  if ((kafkaSasl || username) && !(kafkaSasl && username && password))
    throw new UsageError('SASL needs all of --kafka-sasl, --kafka-user and WEIR_KAFKA_PASSWORD.');
  if (!cert !== !key) throw new UsageError('--kafka-cert and --kafka-key go together.');
  // The URL may hold a password, so it is not repeated.
  if (schemaRegistry && !(URL.canParse(schemaRegistry) && /^https?:\/\//i.test(schemaRegistry)))
    throw new UsageError('--schema-registry: write it like http://host:8081, or https://user:password@host.');
  // A flag without a value counts as given whatever its variable says.
  const usesTls =
    process.argv.includes('--kafka-tls') ||
    (flags.kafkaTls && !/^(?:|0|false|no|off)$/i.test(WEIR_KAFKA_TLS ?? 'true'));
  return {
    brokers,
    tls: usesTls || ca || cert ? { ca, cert, key } : undefined,
    sasl: kafkaSasl && username && password ? { mechanism: kafkaSasl, username, password } : undefined,
    schemaRegistry,
  };
}
