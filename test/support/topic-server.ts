import { rmSync } from 'node:fs';
import { onTestFinished } from 'vitest';
import { until } from './engine.js';
import { startWeir } from './server.js';
import { temporaryDirectory } from './tools.js';

/** A server whose sources each have a topic of one partition. It can be killed, and started again on the same data. */
export async function topicServer(topics, brokers, { flags = [], env = {} } = {}) {
  const directory = temporaryDirectory();
  const start = () => startWeir(['serve', '--data-dir', directory, '--brokers', brokers, ...flags], { env });
  const own = {
    directory,
    server: await start(),
    /** Gives a function that sends more. */
    async declare(declaration, options, messages) {
      const topic = await topics.create(topics.name('records'), 1);
      await topics.send(topic, messages);
      await own.server.sql(`CREATE ${declaration} WITH (${[`topic = '${topic}'`, ...options]})`);
      return (...more) => topics.send(topic, more);
    },
    async select(sql) {
      const [{ rows, warnings = [] }] = await own.server.sql(sql);
      return { rows, warnings: warnings.join('\n') };
    },
    reasons: async (name) =>
      (await own.server.get(`/v1/streams/${name}/rejects`)).rejects.map(({ message }) => message),
    status: (id, holds = () => true) =>
      until(async () => {
        const status = await own.server.get(`/v1/queries/${id}`);
        return holds(status) && status;
      }, `the status of ${id}`),
    async restart(signal, meanwhile) {
      await own.server.stop(signal);
      await meanwhile?.();
      own.server = await start();
    },
    async stop() {
      await own.server.stop();
      rmSync(directory, { recursive: true });
    },
  };
  return own;
}

/** One for a single test. It takes no checkpoint until it is stopped, so after a kill it replays everything. */
export async function replayingServer(topics, brokers, env = {}) {
  const own = await topicServer(topics, brokers, { flags: ['--checkpoint-interval', '1h'], env });
  onTestFinished(own.stop);
  return own;
}
