/** `weir serve --cluster`. */
import { json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { SqlError, type SqlErrorCode } from '../../planner/sql/sql-error.js';
import { loadFunctions } from '../catalog/user-functions.js';
import { CHECKPOINT_ALL, RUN_SCRIPT } from '../cluster/coordinator.js';
import { askCoordinator, createFront } from '../cluster/front.js';
import { ClusterNode, type ClusterSettings } from '../cluster/node.js';
import type { AppOptions } from '../http/app.js';
import type { ErrorReply } from '../http/errors.js';
import type { ServiceOptions } from '../service/options.js';
import { WeirError } from '../weir-error.js';
import type { Script } from './scripts.js';
import type { Started } from './serve.js';

/** A node that is asked to stop waits this long for the checkpoints that spare its queries a replay. */
const DRAIN_MILLIS = 20_000;
const RETRY_MILLIS = 200;

export async function startNode(
  settings: Omit<ServiceOptions, 'store'>,
  cluster: ClusterSettings,
  options: AppOptions,
  script: Script | undefined,
): Promise<Started> {
  await loadFunctions(settings.functionsPath);
  const node = new ClusterNode(settings, cluster);
  const app = await createFront(node, options);
  let isClosing = false;
  const join = async (): Promise<readonly string[]> => {
    while (!isClosing) {
      const warnings = await runScript(node, script?.text ?? '');
      if (warnings) return warnings;
      await sleep(RETRY_MILLIS);
    }
    return [];
  };
  const close = async (): Promise<void> => {
    isClosing = true;
    node.log.info({}, 'Shutting down.');
    const signal = AbortSignal.timeout(DRAIN_MILLIS);
    if (node.current?.isCoordinator) await node.current.stopQueries();
    else if (node.current)
      await askCoordinator(node, { method: 'POST', path: CHECKPOINT_ALL, role: 'write', signal }).catch(
        () => undefined,
      );
    await node.close();
    await app.close();
  };
  return { app, warnings: join(), failure: node.failure, close };
}

/** Gives nothing if it should be tried again. */
async function runScript(node: ClusterNode, body: string): Promise<readonly string[] | undefined> {
  const headers = { 'content-type': 'text/plain' };
  const reply = await askCoordinator(node, { method: 'POST', path: RUN_SCRIPT, role: 'write', headers, body })
    .then((answer) => json(answer) as Promise<Partial<ErrorReply> & { warnings?: string[] }>)
    .catch(() => undefined);
  if (!reply?.error || reply.error.code === 'not_ready') return reply?.warnings;
  const { code, message, line, column, hint } = reply.error;
  if (line === undefined) throw new WeirError(400, code, message, hint);
  throw Object.assign(new SqlError(code as SqlErrorCode, message, 0, hint), { line, column });
}
