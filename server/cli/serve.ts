/** `weir serve`. */
import { statSync } from 'node:fs';
import type { AddressInfo } from 'node:net';
import { resolve } from 'node:path';
import type { FastifyInstance } from 'fastify';
import { pino } from 'pino';
import { checkBinding } from '../http/access.js';
import { type AppOptions, createApp } from '../http/app.js';
import type { LOG_LEVELS } from '../log.js';
import type { ServiceOptions } from '../service/options.js';
import { type EngineOptions, workerSettings } from '../service/options.js';
import { Service } from '../service/service.js';
import { runStartupScript } from '../statements/startup-script.js';
import { DiskStore } from '../storage/disk-store.js';
import { MemoryStore } from '../storage/store.js';
import { WeirError } from '../weir-error.js';
import { type KafkaFlags, kafkaSettings } from './kafka-flags.js';
import { type Script, UsageError } from './scripts.js';

const CLUSTER_TIMEOUT = 10_000;

export interface ServeFlags extends EngineOptions, KafkaFlags {
  readonly port: number;
  readonly host: string;
  /** Without one, nothing outlives the process. */
  readonly dataDir?: string;
  readonly cluster?: string;
  readonly clusterTimeout?: number;
  readonly allowFiles?: string;
  readonly allowWrites?: string;
  readonly allowHosts?: string[];
  readonly allowOrigins?: string[];
  readonly checkpointInterval?: number;
  readonly cpuLimit?: number;
  readonly retention?: number;
  readonly retentionSize?: number;
  readonly resultRetention?: number;
  readonly resultRetentionSize?: number;
  readonly readerBacklog?: number;
  readonly logLevel?: (typeof LOG_LEVELS)[number];
}

export interface Server {
  readonly url: string;
  /** A node of a cluster has none of its own. */
  readonly service?: Service;
  /** Resolves once it takes statements, and has run its script. */
  readonly ready: Promise<unknown>;
  /** Rejects if it cannot go on. */
  readonly failure?: Promise<never>;
  close(): Promise<void>;
}

export async function startServer(
  script: Script | undefined,
  flags: ServeFlags,
  tokens: Pick<AppOptions, 'token' | 'readToken'>,
): Promise<Server> {
  const { host, port, cluster: name, clusterTimeout: timeout = CLUSTER_TIMEOUT, allowHosts = [], allowOrigins } = flags;
  const [allowFiles, allowWrites] = [
    directory('--allow-files', flags.allowFiles),
    directory('--allow-writes', flags.allowWrites),
  ];
  const options: AppOptions = { host, ...tokens, allowHosts, allowOrigins, allowFiles, allowWrites };
  checkBinding(options);
  const settings = serviceSettings(flags);
  if (name && settings.brokers.length === 0) throw new UsageError('--cluster needs Kafka. Add --brokers host:9092.');

  const { app, warnings, ...server } = name
    ? await (await import('./serve-node.js')).startNode(settings, { name, timeout }, options, script)
    : await startAlone(settings, flags.dataDir, options, script);
  const ready = Promise.resolve(warnings).then((all) => {
    for (const warning of new Set(all)) settings.log?.warn({}, `Warning: ${warning}`);
  });
  // It is waited for only once the port is open.
  ready.catch(() => undefined);
  await app.listen({ host, port }).catch(async (error: NodeJS.ErrnoException) => {
    await server.close();
    const hint = 'Choose another with --port, or --port 0 for any.';
    throw error.code === 'EADDRINUSE' ? new WeirError(500, 'port_in_use', `Port ${port} is in use.`, hint) : error;
  });
  const url = `http://${host.includes(':') ? `[${host}]` : host}:${(app.server.address() as AddressInfo).port}`;
  return { ...server, url, ready };
}

/** A server that has yet to listen. */
export interface Started extends Omit<Server, 'url' | 'ready'> {
  readonly app: FastifyInstance;
  /** The script's. */
  readonly warnings: readonly string[] | Promise<readonly string[]>;
}

async function startAlone(
  settings: Omit<ServiceOptions, 'store'>,
  dataDir: string | undefined,
  options: AppOptions,
  script?: Script,
): Promise<Started> {
  const store = dataDir === undefined ? new MemoryStore() : await DiskStore.open(resolve(dataDir));
  let close = (): Promise<void> => store.close();
  try {
    const service = await Service.open({ ...settings, store });
    const app = await createApp(service, options);
    close = async () => {
      service.log.info({}, 'Shutting down.');
      // Subscribers are told why before their sockets close.
      await service.stopQueries();
      await app.close();
      await service.close();
    };
    // While replacements are being warmed, the old queries are served.
    let warnings: Started['warnings'] = [];
    if (script)
      await new Promise((goOn, reject) => {
        const applied = runStartupScript(service, script.text, script.base, () => goOn(undefined));
        applied.then(goOn, reject);
        warnings = applied;
      });
    return { app, service, close, warnings };
  } catch (error) {
    await close();
    throw error;
  }
}

function directory(name: string, path: string | undefined): string | undefined {
  if (path && !statSync(path, { throwIfNoEntry: false })?.isDirectory())
    throw new UsageError(`${name}: ${resolve(path)} is not a directory.`);
  return path ? resolve(path) : undefined;
}

function serviceSettings(flags: ServeFlags): Omit<ServiceOptions, 'store'> {
  const { logLevel = 'info', checkpointInterval } = flags;
  const formatters = { level: (level: string) => ({ level }) };
  return {
    ...workerSettings(flags),
    ...kafkaSettings(flags),
    // A log that cannot be written, as on a full disk, must not stop the server.
    log: pino(
      { level: logLevel, base: null, formatters, timestamp: pino.stdTimeFunctions.isoTime },
      process.stderr.on('error', () => undefined),
    ),
    checkpointInterval,
    limits: { bytes: flags.memoryLimit, cores: flags.cpuLimit },
    retention: { millis: flags.retention, bytes: flags.retentionSize },
    resultRetention: { millis: flags.resultRetention, bytes: flags.resultRetentionSize },
    readerBacklog: flags.readerBacklog,
  };
}

export function untilInterrupted(): Promise<void> {
  return new Promise((done) => {
    for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => done());
  });
}
