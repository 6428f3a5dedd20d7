/** Real nodes of a cluster, and a line to the broker that can be cut. */
import { connect, createServer } from 'node:net';
import { until } from './engine.js';
import { startBroker } from './kafka-broker.js';
import { startWeir } from './server.js';
import { freePort } from './tools.js';

/** While it is cut, nothing passes and nobody is told, as when a switch fails. */
function cuttableLine(port, to) {
  const sockets = new Set();
  let isCut = false;
  const server = createServer((near) => {
    const ends = isCut ? [near] : [near, connect(to, '127.0.0.1')];
    for (const [at, end] of ends.entries()) {
      sockets.add(end.setNoDelay().on('error', () => undefined));
      end.on('data', (data) => isCut || ends[1 - at]?.write(data));
      end.on('close', () => sockets.delete(end) && (isCut || ends[1 - at]?.destroy()));
    }
  }).listen(port, '127.0.0.1');
  const mend = () => {
    isCut = false;
    for (const socket of sockets) socket.destroy();
  };
  return {
    address: `127.0.0.1:${port}`,
    cut() {
      isCut = true;
    },
    mend,
    close() {
      mend();
      server.close();
    },
  };
}

export async function brokerWithLine(more = {}) {
  const [near, far] = [await freePort(), await freePort()];
  const broker = await startBroker({
    listeners: { FAR: far },
    advertised: { FAR: near },
    more: {
      'listener.security.protocol.map': 'CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,FAR:PLAINTEXT',
      'group.min.session.timeout.ms': 1000,
      ...more,
    },
  });
  return { ...broker, line: cuttableLine(near, far) };
}

export function clusterOn(brokers, name, flags = []) {
  const nodes = [];
  const status = (node = nodes[0]) => until(() => node.get('/v1/cluster').catch(() => undefined), 'the cluster');
  return {
    nodes,
    status,
    async add(...more) {
      const node = await startWeir([
        'serve',
        '--cluster',
        name,
        '--brokers',
        brokers,
        '--workers',
        '1',
        ...flags,
        ...more,
      ]);
      node.id = await until(() => node.log().find((line) => line.node)?.node, 'its id');
      nodes.push(node);
      return node;
    },
    remove: (node, signal) => nodes.splice(nodes.indexOf(node), 1)[0].stop(signal),
    /** The coordinator first. Waits until the cluster is exactly these. */
    async settled(expected = nodes) {
      return until(async () => {
        const seated = (await status(expected[0])).nodes.map(({ id }) => expected.find((node) => node.id === id));
        return seated.length === expected.length && seated.every(Boolean) && seated;
      }, `${expected.length} nodes`);
    },
    close: () => Promise.all(nodes.splice(0).map((node) => node.stop('SIGKILL'))),
  };
}
