/** `weir serve`. */
import { statSync } from 'node:fs';
import type { AddressInfo } from 'node:net';
import { resolve } from 'node:path';
import { pino } from 'pino';
import { checkBinding } from '../http/access.js';
import { type AppOptions, createApp } from '../http/app.js';
import type { LOG_LEVELS } from '../log.js';
import { Service } from '../service.js';
import type { ServiceOptions } from '../service-options.js';
import { runStartupScript } from '../statements/startup-script.js';
import { DiskStore } from '../storage/disk-store.js';
import { MemoryStore } from '../storage/store.js';
import { WeirError } from '../weir-error.js';
import { type EngineFlags, workerSettings } from './flags.js';
import { type KafkaFlags, kafkaSettings } from './kafka-flags.js';
import { type Script, UsageError } from './scripts.js';

export interface ServeFlags extends EngineFlags, KafkaFlags {
  readonly port: number;
  readonly host: string;
  /** Without one, nothing outlives the process. */
  readonly dataDir?: string;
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
  readonly logLevel?: (typeof LOG_LEVELS)[number];
}

export interface Server {
  readonly url: string;
  readonly service: Service;
  close(): Promise<void>;
}

export async function startServer(
  script: Script | undefined,
  flags: ServeFlags,
  tokens: Pick<AppOptions, 'token' | 'readToken'>,
): Promise<Server> {
  const { host, port, dataDir, allowHosts = [], allowOrigins } = flags;
  const [allowFiles, allowWrites] = [
    directory('--allow-files', flags.allowFiles),
    directory('--allow-writes', flags.allowWrites),
  ];
  const options: AppOptions = { host, ...tokens, allowHosts, allowOrigins, allowFiles, allowWrites };
  checkBinding(options);
  const settings = serviceSettings(flags);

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
    if (script)
      for (const warning of new Set(await runStartupScript(service, script.text, script.base)))
        service.log.warn({}, `Warning: ${warning}`);
    await app.listen({ host, port }).catch((error: NodeJS.ErrnoException) => {
      throw error.code === 'EADDRINUSE'
        ? new WeirError(
            500,
            'port_in_use',
            `Port ${port} is in use.`,
            'Choose another with --port, or --port 0 for any.',
          )
        : error;
    });
    return {
      url: `http://${host.includes(':') ? `[${host}]` : host}:${(app.server.address() as AddressInfo).port}`,
      service,
      close,
    };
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
    runsNamedQueries: true,
    // A log that cannot be written, as on a full disk, must not stop the server.
    log: pino(
      { level: logLevel, base: null, formatters, timestamp: pino.stdTimeFunctions.isoTime },
      process.stderr.on('error', () => undefined),
    ),
    checkpointInterval,
    limits: { bytes: flags.memoryLimit, cores: flags.cpuLimit },
    retention: { millis: flags.retention, bytes: flags.retentionSize },
    resultRetention: { millis: flags.resultRetention, bytes: flags.resultRetentionSize },
  };
}

export function untilInterrupted(): Promise<void> {
  return new Promise((done) => {
    for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => done());
  });
}
