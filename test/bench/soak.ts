/** The real `weir serve` under steady load, with one subscriber that never reads. It reads /proc, so it needs Linux. */
import { once } from 'node:events';
import { readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import WebSocket from 'ws';
import { startWeir } from '../support/server.js';
import { temporaryDirectory } from '../support/tools.js';
import { openTopics } from '../support/topics.js';
import { median, megabytes, printHeader, printRow } from './report.js';

const [TICK_MILLIS, ORDERS_PER_TICK, PAYMENTS_PER_TICK, CUSTOMERS] = [100, 200, 50, 5000];
const REPORTS = 10;

const script = (topic) => `
  CREATE STREAM orders (ts BIGINT, id BIGINT, customer TEXT, amount INT) ORDERED BY ts WITH (topic = '${topic}', lateness = '200');
  CREATE STREAM payments (ts BIGINT, id BIGINT, customer TEXT, amount INT) ORDERED BY ts WITH (lateness = '200', retention = '1 minute');
  CREATE STREAM totals AS SELECT customer, COUNT(DISTINCT id) AS n, MAX(amount) AS most FROM orders WINDOW(RANGE 1 MINUTE) GROUP BY customer;
  CREATE STREAM paid AS SELECT o.id, p.amount FROM orders o JOIN payments p ON o.id = p.id AND p.ts BETWEEN o.ts AND o.ts + 30000;
  CREATE STREAM latest AS SELECT customer, SUM(amount) AS total FROM payments WINDOW(PARTITION BY customer ROWS 5) GROUP BY customer;
  CREATE SINK paid_out FROM paid WITH (topic = '${topic}-paid');`;

/** Leaves out the pages of mapped files, which the system takes back when it needs them. */
const memoryOf = (pid) => 1024 * Number(/RssAnon:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]);

const diskOf = (directory) =>
  readdirSync(directory, { recursive: true }).reduce(
    (sum, name) => sum + (statSync(join(directory, name), { throwIfNoEntry: false })?.size ?? 0),
    0,
  );

export async function soak({ brokers, minutes }) {
  const [directory, topics] = [temporaryDirectory(), await openTopics(brokers)];
  const topic = await topics.create(topics.name('soak'), 2);
  const server = await startWeir([
    'serve',
    '--data-dir',
    directory,
    '--brokers',
    brokers,
    '--result-retention-size',
    '4MB',
  ]);
  await server.sql(script(topic));
  const [stuck, reading] = [0, 1].map(
    () => new WebSocket(`${server.url.replace('http', 'ws')}/v1/queries/totals/subscribe`),
  );
  const seen = { progress: 0, snapshots: 0 };
  reading.on('message', (data) => {
    if (data.latin1Slice(9, 16) === 'changes') return;
    const { type, time, done } = JSON.parse(data);
    if (type === 'progress') seen.progress = time;
    if (done) seen.snapshots++;
  });
  await once(stuck, 'open');
  stuck.pause();

  const rate = (rows) => ((1000 * rows) / TICK_MILLIS).toLocaleString('en-US');
  printHeader(
    `Soak: ${rate(ORDERS_PER_TICK)} events/s from Kafka and ${rate(PAYMENTS_PER_TICK)} over REST. Medians of each period.`,
    ...['Minute', 'Memory, MB', 'Data directory, MB', 'Reading subscriber behind, ms'],
  );
  const [began, ticksPerReport] = [Date.now(), (minutes * 60_000) / TICK_MILLIS / REPORTS];
  const samples = [];
  try {
    for (let tick = 1; tick <= REPORTS * ticksPerReport; tick++) {
      await sleep(Math.max(0, began + tick * TICK_MILLIS - Date.now()));
      const ts = Date.now();
      const rows = Array.from({ length: ORDERS_PER_TICK }, (_, index) => {
        const id = tick * ORDERS_PER_TICK + index;
        return { ts, id, customer: `customer ${(id * 7919 + tick) % CUSTOMERS}`, amount: id % 997 };
      });
      await Promise.all([
        topics.send(
          topic,
          rows.map((row) => ({ key: row.customer, value: JSON.stringify(row) })),
        ),
        server.post('/v1/streams/payments/events', rows.slice(0, PAYMENTS_PER_TICK), { 'idempotency-key': `${tick}` }),
      ]);
      if (tick % 10 === 0) samples.push([memoryOf(server.pid), diskOf(directory), Date.now() - seen.progress]);
      if (tick % ticksPerReport !== 0) continue;
      const [memory, disk, behind] = [0, 1, 2].map((column) => median(samples.map((sample) => sample[column])));
      printRow((tick * TICK_MILLIS) / 60_000, megabytes(memory), megabytes(disk), behind);
      samples.length = 0;
    }
    const unwell = (await server.get('/v1/queries')).filter(
      ({ status, restarts }) => status !== 'running' || restarts > 0,
    );
    if (unwell.length > 0 || seen.snapshots !== 1)
      throw new Error(`The soak went wrong: ${JSON.stringify([seen, unwell])}`);
  } finally {
    for (const socket of [stuck, reading]) socket.terminate();
    await Promise.all([server.stop(), topics.close()]);
    rmSync(directory, { recursive: true });
  }
}
