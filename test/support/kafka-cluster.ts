/** Three real brokers and a controller. Weir reaches each broker through a line on which requests can go astray. */
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { until } from './engine.js';
import { kafkaProcess } from './kafka-broker.js';
import { kafkaOperator } from './kafka-operator.js';
import { freePort } from './tools.js';

const CONTROLLER = 9;
/** Three partitions, each with its own leader. */
export const SPREAD = [
  [1, 2, 3],
  [2, 3, 1],
  [3, 1, 2],
];
export const API_KEYS = {
  produce: 0,
  fetch: 1,
  addPartitions: 24,
  addOffsets: 25,
  endTransaction: 26,
  commitOffsets: 28,
};

/** What becomes of a request whose connection is cut. `far` is the broker's end. */
const MISHAPS = {
  async half(request, far) {
    far.end(request.subarray(0, request.length >> 1));
  },
  async unanswered(request, far) {
    far.write(request);
    await sleep(200);
  },
  /** It arrives after its sender has given it up. */
  async late(request, far) {
    await sleep(1500);
    far.write(request);
    await sleep(200);
  },
};
export const MISHAP_KINDS = Object.keys(MISHAPS);

function faultyLine(port, to, faults) {
  const sockets = new Set();
  const server = createServer((near) => {
    const far = connect(to, '127.0.0.1');
    let [unsent, isCut] = [Buffer.alloc(0), false];
    for (const end of [near, far]) {
      sockets.add(end.setNoDelay().on('error', () => undefined));
      end.on('close', () => sockets.delete(end) && !isCut && (end === near ? far : near).destroy());
    }
    far.on('data', (bytes) => isCut || near.write(bytes));
    near.on('data', (bytes) => {
      unsent = Buffer.concat([unsent, bytes]);
      while (!isCut && unsent.length >= 4 && unsent.length >= 4 + unsent.readInt32BE()) {
        const request = unsent.subarray(0, 4 + unsent.readInt32BE());
        unsent = unsent.subarray(request.length);
        if (request.readInt16BE(4) === API_KEYS.fetch) faults.fetches++;
        const { armed } = faults;
        isCut = armed?.key === request.readInt16BE(4);
        if (!isCut) far.write(request);
        else {
          faults.armed = undefined;
          near.destroy();
          void MISHAPS[armed.kind](request, far).then(() => armed.done(far.destroy()));
        }
      }
    });
  }).listen(port, '127.0.0.1');
  return () => {
    for (const socket of sockets) socket.destroy();
    server.close();
  };
}

export async function startKafkaCluster(more = {}) {
  const controllerPort = await freePort();
  const common = {
    'controller.quorum.voters': `${CONTROLLER}@127.0.0.1:${controllerPort}`,
    'listener.security.protocol.map': 'CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,FAR:PLAINTEXT',
    'broker.session.timeout.ms': 4000,
    'broker.heartbeat.interval.ms': 500,
    'auto.leader.rebalance.enable': false,
    'auto.create.topics.enable': false,
    'num.partitions': 3,
    'min.insync.replicas': 2,
    'offsets.topic.num.partitions': 3,
    'transaction.state.log.num.partitions': 3,
    'replica.fetch.backoff.ms': 100,
    'group.min.session.timeout.ms': 1000,
    'log.cleaner.enable': false,
    ...more,
  };
  const faults = { fetches: 0 };
  const startOne = async (id) => {
    const [own, near, far] = [await freePort(), await freePort(), await freePort()];
    const settings = {
      ...common,
      'process.roles': 'broker',
      'node.id': id,
      listeners: `PLAINTEXT://127.0.0.1:${own},FAR://127.0.0.1:${far}`,
      'advertised.listeners': `PLAINTEXT://127.0.0.1:${own},FAR://127.0.0.1:${near}`,
    };
    const [closeLine, direct] = [faultyLine(near, far, faults), `127.0.0.1:${own}`];
    const broker = await kafkaProcess(settings, { heap: '500m' });
    const start = () => broker.start(direct);
    await start();
    const signal = (name) => process.kill(broker.pid(), name);
    const [freeze, thaw] = [() => signal('SIGSTOP'), () => signal('SIGCONT')];
    return { ...broker, id, direct, address: `127.0.0.1:${near}`, start, freeze, thaw, closeLine };
  };
  const roles = {
    'process.roles': 'controller',
    'node.id': CONTROLLER,
    listeners: `CONTROLLER://127.0.0.1:${controllerPort}`,
  };
  const controller = await kafkaProcess({ ...common, ...roles }, { heap: '300m' });
  await controller.start();
  const nodes = await Promise.all([1, 2, 3].map(startOne));
  const operator = kafkaOperator(String(nodes.map(({ direct }) => direct)));
  return {
    ...operator,
    /** Broker n is at place n - 1. */
    nodes,
    /** For Weir. */
    brokers: String(nodes.map(({ address }) => address)),
    /** Cuts the connection of Weir's next request with this key. Gives whether one came in time. */
    async cut(key, kind, millis = 3000) {
      const wasCut = new Promise((done) => {
        faults.armed = { key, kind, done };
      });
      await Promise.race([wasCut, sleep(millis)]);
      const isUnused = faults.armed !== undefined;
      faults.armed = undefined;
      return !isUnused;
    },
    /** How many Weir has sent so far. */
    fetches: () => faults.fetches,
    healed: (...topics) =>
      until(async () => {
        const partitions = (await Promise.all(topics.map(operator.describe))).flat();
        return partitions.every(({ replicas, inSync }) => inSync.length === replicas.length);
      }, 'all replicas to be in sync'),
    async stop() {
      operator.close();
      for (const { closeLine } of nodes) closeLine();
      await Promise.all([controller, ...nodes].map((each) => each.stop()));
    },
  };
}
