/** `weir serve`. */
import { statSync } from 'node:fs';
import type { AddressInfo } from 'node:net';
import { resolve } from 'node:path';
import { checkBinding } from '../http/access.js';
import { type AppOptions, createApp } from '../http/app.js';
import { Service } from '../service.js';
import { runStartupScript } from '../statements/startup-script.js';
import { DiskStore } from '../storage/disk-store.js';
import { MemoryStore } from '../storage/store.js';
import { WeirError } from '../weir-error.js';
import { type EngineFlags, workerSettings } from './flags.js';
import { type Script, UsageError } from './scripts.js';

export interface ServeFlags extends EngineFlags {
  readonly port: number;
  readonly host: string;
  /** Without one, nothing outlives the process. */
  readonly dataDir?: string;
  readonly allowFiles?: string;
  readonly allowHosts?: string[];
}

export interface Server {
  readonly url: string;
  readonly service: Service;
  close(): Promise<void>;
}

export async function startServer(
  script: Script | undefined,
  flags: ServeFlags,
  token: string | undefined,
): Promise<Server> {
  const { host, port, dataDir, allowHosts = [] } = flags;
  const allowFiles = flags.allowFiles && resolve(flags.allowFiles);
  const options: AppOptions = { host, token, allowHosts, allowFiles };
  checkBinding(options);
  if (allowFiles && !statSync(allowFiles, { throwIfNoEntry: false })?.isDirectory())
    throw new UsageError(`--allow-files: ${allowFiles} is not a directory.`);

  const store = dataDir === undefined ? new MemoryStore() : await DiskStore.open(resolve(dataDir));
  let close = (): Promise<void> => store.close();
  try {
    const service = await Service.open({ ...workerSettings(flags), store, runsNamedQueries: true });
    const app = await createApp(service, options);
    close = async () => {
      // Subscribers are told why before their sockets close.
      await service.stopQueries();
      await app.close();
      await service.close();
    };
    if (script)
      for (const warning of new Set(await runStartupScript(service, script.text, script.base)))
        console.error(`Warning: ${warning}`);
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

export function untilInterrupted(): Promise<void> {
  return new Promise((done) => {
    for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => done());
  });
}
