/** `weir backup` and `weir restore`. */
import { createWriteStream, existsSync } from 'node:fs';
import { mkdir, rename, rm, stat } from 'node:fs/promises';
import { request as httpRequest, type IncomingMessage } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { join, resolve } from 'node:path';
import { json } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { formatBytes } from '../../planner/cost/figures.js';
import { formatTimestamp } from '../../runtime/values/timestamps.js';
import { ARCHIVE_NAME, summaryOf } from '../backups/archive.js';
import { checkFormat, checkUnused, restore } from '../backups/restore.js';
import { Client } from '../client/client.js';
import { counted } from '../client/display.js';
import type { Problem } from '../client/error.js';
import { syncDirectory, withFile } from '../storage/disk-files.js';
import { DiskStore } from '../storage/disk-store.js';
import { WeirError } from '../weir-error.js';
import { type KafkaFlags, kafkaSettings } from './kafka-flags.js';
import { UsageError } from './scripts.js';

export interface RestoreFlags extends KafkaFlags {
  readonly dataDir: string;
  readonly cluster?: string;
}

/** The archive gets its name only once it is whole and on disk. */
export async function backUp(directory: string, url: string, token: string | undefined): Promise<void> {
  const path = resolve(directory, ARCHIVE_NAME);
  if (existsSync(path))
    throw new WeirError(409, 'already_exists', `${directory} already has a backup.`, 'Choose another directory.');
  const reply = await ask(new Client(url).url, token);
  const partial = `${path}.partial`;
  try {
    await mkdir(directory, { recursive: true });
    await pipeline(reply, createWriteStream(partial, { mode: 0o600 })).catch((error: Error) => {
      throw 'syscall' in error && error.syscall !== 'read'
        ? error
        : new WeirError(503, 'unreachable', 'The server broke off the backup.', 'Its log says why.');
    });
    const { definitions, takenAt } = await summaryOf(partial);
    await withFile(partial, 'r+', (file) => file.datasync());
    await rename(partial, path);
    await syncDirectory(directory);
    const size = formatBytes((await stat(path)).size);
    console.log(
      `Backed up ${counted(definitions, 'definition')} as of ${formatTimestamp(takenAt)} to ${path} (${size}).`,
    );
  } finally {
    reply.destroy();
    await rm(partial, { force: true });
  }
}

export async function restoreBackup(directory: string, flags: RestoreFlags): Promise<void> {
  const { cluster, dataDir } = flags;
  const [path, settings] = [join(directory, ARCHIVE_NAME), kafkaSettings(flags)];
  if (!existsSync(path))
    throw new UsageError(`${directory} has no ${ARCHIVE_NAME}. Name the directory that weir backup wrote.`);
  if (cluster && settings.brokers.length === 0) throw new UsageError('--cluster needs Kafka. Add --brokers host:9092.');
  const summary = await summaryOf(path);
  const { definitions, takenAt, withFiles } = summary;
  checkFormat(summary);
  if (cluster && withFiles.length > 0) {
    const message = `A cluster cannot use files, and the backup has those of ${withFiles.join(', ')}.`;
    throw new WeirError(
      400,
      'unsupported',
      message,
      'Restore it to a data directory, drop them there, and back that up.',
    );
  }
  if (cluster)
    await (await import('../cluster/fill-cluster.js')).fillCluster(settings, cluster, (store) => restore(path, store));
  else {
    const store = await DiskStore.open(resolve(dataDir), async (...given) => checkUnused(...given));
    await restore(path, store).finally(() => store.close());
  }
  const start = cluster ? `--cluster ${cluster}` : `--data-dir ${dataDir}`;
  console.log(
    `Restored ${counted(definitions, 'definition')} as of ${formatTimestamp(takenAt)}. Start it with weir serve ${start}.`,
  );
}

/** Not by `fetch`, which gives up on a reply that pauses for five minutes. */
async function ask(url: string, token: string | undefined): Promise<IncomingMessage> {
  const unreachable = new WeirError(
    503,
    'unreachable',
    `Weir does not answer at ${url}.`,
    'Start it with weir serve, or check the address.',
  );
  const reply = await new Promise<IncomingMessage>((done, fail) => {
    const headers = token ? { authorization: `Bearer ${token}` } : {};
    (url.startsWith('https') ? httpsRequest : httpRequest)(`${url}/v1/backup`, { method: 'POST', headers }, done)
      .on('error', fail)
      .end();
  }).catch(() => Promise.reject(unreachable));
  if (reply.statusCode === 200) return reply;
  const { error } = (await json(reply).catch(() => ({}))) as { error?: Problem };
  throw error ? new WeirError(reply.statusCode ?? 500, error.code, error.message, error.hint) : unreachable;
}
