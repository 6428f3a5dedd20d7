/** The real `weir serve`: how soon it is ready, and how soon and how widely results arrive. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import WebSocket from 'ws';
import { ROOT, until } from '../support/engine.js';
import { kafkaClient } from '../support/kafka-broker.js';
import { startWeir } from '../support/server.js';
import { temporaryDirectory } from '../support/tools.js';
import { median, printHeader, printRow } from './report.js';
import { createTopic } from './topics.js';

const [WARM_UP_MILLIS, MEASURED_MILLIS] = [10_000, 20_000];
const PARTITIONS = 2;
const SUBSCRIBERS = 1000;

/** To the line that gives its address, and on to the answer of a query that needs the workers. */
async function timeToStart(directory) {
  const began = performance.now();
  const child = spawn(process.execPath, [join(ROOT, 'bin/weir.js'), 'serve', '--port', '0', '--data-dir', directory]);
  const [line] = await once(child.stdout, 'data');
  const ready = performance.now() - began;
  const request = { method: 'POST', headers: { 'content-type': 'application/json' }, body: '{"sql":"SELECT 1"}' };
  if (!(await fetch(`${/http:\S+/.exec(line)[0]}/v1/sql`, request)).ok) throw new Error('The first query failed.');
  const answered = performance.now() - began;
  child.kill();
  await once(child, 'exit');
  return [ready, answered];
}

/** Sends what is due every `pause` ms. Each event has the moment just before it was handed to the producer. */
export async function produce(
  brokers,
  topic,
  perSecond,
  pause,
  isOver = (millis) => millis >= WARM_UP_MILLIS + MEASURED_MILLIS,
) {
  const producer = kafkaClient(brokers).producer();
  await producer.connect();
  const began = performance.now();
  let sent = 0;
  for (let now = began; !isOver(now - began); now = performance.now()) {
    const [ts, due] = [Date.now(), Math.floor(((now - began) * perSecond) / 1000)];
    const stamp = now - began < WARM_UP_MILLIS ? null : Number(now.toFixed(3));
    const messages = [];
    for (; sent < due; sent++)
      messages.push({ partition: sent % PARTITIONS, value: `{"ts":${ts},"sensor":${sent % 1000},"sent":${stamp}}` });
    await Promise.all([messages.length > 0 && producer.send({ topic, messages, acks: 1 }), sleep(pause)]);
  }
  await producer.disconnect();
}

/** Each subscriber notes when each frame came. One also reads them, since they all get the same changes. */
export async function deliveryDelays(server, brokers, name, sql, { subscribers, perSecond, pause }) {
  await createTopic(brokers, name, PARTITIONS);
  await server.sql(`CREATE STREAM ${name} (ts BIGINT, sensor INT, sent DOUBLE) ORDERED BY ts WITH (topic = '${name}')`);
  const { id } = await server.query(sql);
  const [frames, clients] = [[], []];
  while (clients.length < subscribers) {
    const socket = new WebSocket(`${server.url.replace('http', 'ws')}/v1/queries/${id}/subscribe`);
    const [arrivals, isFirst] = [[], clients.length === 0];
    socket.on('message', (data) => {
      if (data.latin1Slice(9, 16) !== 'changes') return;
      arrivals.push(performance.now());
      if (isFirst) frames.push(data);
    });
    await once(socket, 'open');
    clients.push({ socket, arrivals });
  }
  await produce(brokers, name, perSecond, pause);
  // The last instant waits for the stream to count as silent, so only what came under load is measured.
  const count = frames.length;
  await until(() => clients.every(({ arrivals }) => arrivals.length >= count), 'every subscriber');
  for (const { socket } of clients) socket.terminate();
  await server.request('DELETE', `/v1/queries/${id}`);
  const delays = frames.slice(0, count).flatMap((frame, index) => {
    const last = Math.max(...clients.map(({ arrivals }) => arrivals[index]));
    return JSON.parse(frame).changes.flatMap(({ diff, row }) =>
      diff > 0 && row.sent !== null ? Array(diff).fill(last - row.sent) : [],
    );
  });
  delays.sort((a, b) => a - b);
  return [0.5, 0.99].map((share) => delays[Math.floor(share * delays.length)].toFixed(1));
}

export async function measureDelivery({ brokers, only, rival }) {
  const directory = temporaryDirectory();
  printHeader('The service, in milliseconds.', 'From and to', 'Median', '99th percentile');
  const starts = [];
  while (starts.length < 5) starts.push(await timeToStart(join(directory, `start-${starts.length}`)));
  for (const [index, name] of ['`weir serve` to ready', '`weir serve` to the answer of a first query'].entries())
    printRow(name, median(starts.map((times) => times[index])).toFixed(0), '');

  const fast = { subscribers: 1, perSecond: 20_000, pause: 1 };
  const cases = [
    [
      'Produce to receipt, 20,000 events/s, filter',
      'filtered',
      'SELECT sensor, sent FROM filtered WHERE sensor >= 100',
      fast,
    ],
    [
      'Produce to receipt, 20,000 events/s, sliding aggregate',
      'summed',
      'SELECT sensor, MAX(sent) AS sent FROM summed WINDOW(RANGE 5 SECONDS) GROUP BY sensor',
      fast,
    ],
    [
      'A window’s last event to receipt, 20,000 events/s, TUMBLE of a second',
      'closed',
      'SELECT MAX(sent) AS sent FROM TUMBLE(closed, ts, 1000) GROUP BY window_end',
      fast,
    ],
    [
      `Produce to receipt by the last of ${SUBSCRIBERS} subscribers, 1,000 events/s`,
      'shared',
      'SELECT sensor, sent FROM shared',
      { subscribers: SUBSCRIBERS, perSecond: 1000, pause: 50 },
    ],
  ];
  // Delays vary with the machine's load, so another commit takes each case straight after this one.
  const builds = [{ root: ROOT }, ...(rival?.root ? [rival] : [])];
  try {
    for (const [title, name, sql, load] of cases.filter(([, name]) => only?.includes(name) ?? true))
      for (const [index, { root, commit }] of builds.entries()) {
        const topic = `${name}${index}`;
        const server = await startWeir(['serve', '--data-dir', join(directory, topic), '--brokers', brokers], {
          bin: join(root, 'bin/weir.js'),
        });
        const measuring = deliveryDelays(server, brokers, topic, sql.replace(name, topic), load);
        printRow(commit ? `The same, ${commit}` : title, ...(await measuring.finally(() => server.stop())));
      }
  } finally {
    rmSync(directory, { recursive: true });
  }
}
