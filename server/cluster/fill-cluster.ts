import { tmpdir } from 'node:os';
import { ClusterTopics, STORED } from '../../runtime/cluster/topics.js';
import { describeKafkaError } from '../../runtime/connectors/kafka/errors.js';
import type { KafkaSettings } from '../../runtime/connectors/kafka/settings.js';
import { firstOffsets } from '../../runtime/connectors/kafka/whole-topic.js';
import { checkUnused } from '../backups/restore.js';
import type { Store } from '../storage/store.js';
import { WeirError } from '../weir-error.js';
import { ClusterStore } from './cluster-store.js';
import { Replica } from './replica.js';

/** Gives `work` the store of a cluster that has no definitions. Opening it fences any coordinator, so that is checked first. */
export async function fillCluster(
  settings: KafkaSettings,
  name: string,
  work: (store: Store) => Promise<void>,
): Promise<void> {
  const topics = new ClusterTopics(settings, name);
  const ending = new AbortController();
  let replica: Replica | undefined;
  const giveUp = (error: unknown): void => ending.abort(error);
  try {
    await topics.createStored();
    const own = new Replica(topics, tmpdir(), giveUp);
    replica = own;
    for (const kind of STORED)
      await own.passes(kind, (await firstOffsets(topics.stored(kind), 'latest', settings)) - 1, ending.signal);
    checkUnused(
      { get: (key) => own.get(key), list: (prefix) => own.keysUnder(prefix) },
      `The cluster ${name}`,
      '--cluster',
    );
    const tenure = { ended: ending.signal, mayAct: () => !ending.signal.aborted, giveUp };
    await work(await ClusterStore.open(topics, own, tenure, async () => undefined));
  } catch (error) {
    const cause = ending.signal.aborted ? ending.signal.reason : error;
    if (cause instanceof WeirError || (cause instanceof Error && 'syscall' in cause && 'path' in cause)) throw cause;
    const message = `The cluster ${name} cannot be written: ${describeKafkaError(cause, topics.stored('catalog'), settings, 'used')}.`;
    throw new WeirError(503, 'not_ready', message, 'Make sure that none of its nodes is running, and try again.');
  } finally {
    ending.abort();
    await replica?.close();
  }
}
