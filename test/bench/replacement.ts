/** The real `weir serve`: replacing the HAVING of a large view, whose topic has been emptied, while rows flow. */

import { appendFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { startWeir } from '../support/server.js';
import { temporaryDirectory } from '../support/tools.js';
import { openTopics } from '../support/topics.js';
import { printHeader, printRow } from './report.js';
import { topicTool } from './topics.js';

const [PER_INSTANT, PER_TICK, TICK_MILLIS] = [10_000, 10, 10];

/** The longest time without a frame, in each of the periods that `next` marks off. */
function silences(socket) {
  let [last, longest] = [performance.now(), 0];
  const hear = () => {
    longest = Math.max(longest, performance.now() - last);
    last = performance.now();
  };
  socket.on('message', hear);
  return () => {
    hear();
    const before = longest;
    longest = 0;
    return before;
  };
}

export async function measureReplacement({ brokers, events }) {
  const groups = 2 * events;
  const [topics, directory] = [await openTopics(brokers), temporaryDirectory()];
  const topic = await topics.create(topics.name('groups'), 1);
  const recordOf = (ts, k) => `{"ts":${ts},"k":${k},"v":${k % 1000}}`;
  const path = join(directory, 'groups.json');
  for (let from = 0; from < groups; from += PER_INSTANT)
    appendFileSync(
      path,
      Array.from({ length: PER_INSTANT }, (_, n) => `${recordOf(from / PER_INSTANT, from + n)}\n`).join(''),
    );
  topicTool('load', brokers, topic, path);
  const server = await startWeir(['serve', '--data-dir', join(directory, 'data'), '--brokers', brokers]);
  let [ts, isOver] = [groups / PER_INSTANT, false];
  const send = () => {
    ts += 2;
    return topics.send(
      topic,
      Array.from({ length: PER_TICK }, (_, n) => ({ value: recordOf(ts, (ts * 7919 + n * 104_729) % groups) })),
    );
  };
  const view = (least) =>
    `CREATE OR REPLACE VIEW totals AS SELECT k, SUM(v) AS total FROM pay GROUP BY k HAVING SUM(v) >= ${least}`;
  const status = () => server.get('/v1/queries/totals');
  try {
    await server.sql(
      `CREATE STREAM pay (ts BIGINT, k INT, v INT) ORDERED BY ts WITH (topic = '${topic}'); ${view(990)}`,
    );
    while ((await status()).inputs[0].rows < groups) await sleep(100);
    const flowing = (async () => {
      while (!isOver) await send().then(() => sleep(TICK_MILLIS));
    })();
    const nextCheckpoint = async () => {
      for (const since = Date.now(); !((await status()).checkpoint.time > since); ) await sleep(100);
    };
    await nextCheckpoint();
    await topics.admin.deleteTopicRecords({ topic, partitions: [{ partition: 0, offset: `${groups}` }] });
    const client = await server.subscribe('totals');
    await client.reach(ts);
    const next = silences(client.socket);
    const title = `A view of ${groups.toLocaleString('en')} groups, whose topic has lost them. The goal is to hold its output for under a second.`;
    printHeader(title, 'HAVING keeps', 'How', 'Seconds', 'Changes', 'Held at the cut, ms', 'Longest silence, ms');
    await nextCheckpoint();
    printRow('1%', 'unchanged, over a checkpoint', '', '', '', next().toFixed(0));
    for (const [least, share] of [
      [980, '2%'],
      [995, '0.5%'],
      [900, '10%'],
    ]) {
      client.frames.length = 0;
      const began = performance.now();
      const [{ message }] = await server.sql(view(least));
      const seconds = (performance.now() - began) / 1000;
      const { replacedAt } = await status();
      await client.reach(replacedAt + 2);
      const changes = client.changes().filter(({ time }) => time === replacedAt).length;
      const { heldMillis } = server.log().findLast((line) => line.heldMillis !== undefined);
      printRow(
        share,
        /from its state|by reading/.exec(message)[0],
        seconds.toFixed(1),
        changes.toLocaleString('en'),
        String(heldMillis),
        next().toFixed(0),
      );
    }
    isOver = true;
    await flowing;
  } finally {
    isOver = true;
    await Promise.all([server.stop('SIGKILL'), topics.close()]);
    rmSync(directory, { recursive: true });
  }
}
