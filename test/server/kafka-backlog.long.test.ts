import { afterAll, beforeAll, describe, expect, inject, onTestFinished, test } from 'vitest';
import { Fetcher } from '../../runtime/connectors/kafka/read-ahead.js';
import { KafkaReader } from '../../runtime/connectors/kafka/reader.js';
import { factOf } from '../../runtime/time/admission.js';
import { openEngine } from '../support/engine.js';
import { freePort } from '../support/tools.js';
import { openTopics } from '../support/topics.js';

const brokers = inject('brokers');
const [PARTITIONS, EACH, STEP] = [3, 16_000, 1000];
const BAD = EACH - 10;

describe.skipIf(!brokers)('a topic with a backlog of several fetches', () => {
  let [topics, topic, engine] = [];

  beforeAll(async () => {
    topics = await openTopics(brokers);
    topic = await topics.create(topics.name('backlog'), PARTITIONS);
    const pad = 'x'.repeat(600);
    const record = (n) => (n === BAD ? '{"n": ' : JSON.stringify({ n, pad, ...(n === EACH - 1 && { rare: 1 }) }));
    for (let partition = 0; partition < PARTITIONS; partition++)
      for (let from = 0; from < EACH; from += STEP)
        await topics.send(
          topic,
          Array.from({ length: STEP }, (_, at) => ({ partition, value: record(from + at) })),
        );
    engine = await openEngine({ brokers: brokers.split(','), workers: 3, longBacklog: EACH });
    await engine.execute(`CREATE STREAM s (n BIGINT, rare INT, absent INT) ORDERED BY n WITH (topic = '${topic}')`);
  });

  afterAll(() => Promise.all([engine?.close(), topics?.close()]));

  test('gives every record once, and says which were bad and which column never came', async () => {
    const query = await engine.query('SELECT COUNT(*) AS n, SUM(n) AS total, SUM(rare) AS rare FROM s', { at: 'end' });
    expect(JSON.parse(query.rows()[0])).toMatchObject({ n: PARTITIONS * (EACH - 1), rare: PARTITIONS });
    expect(Number(JSON.parse(query.rows()[0]).total)).toBe(PARTITIONS * ((EACH * (EACH - 1)) / 2 - BAD));
    const [input] = (await query.run.stats()).flatMap(({ inputs = [] }) => inputs);
    expect(input).toMatchObject({ late: 0, setAside: PARTITIONS, notice: expect.stringContaining('for absent, so') });
  });

  /** With two other workers, of which the second cannot reach the broker. */
  async function readWithHelp(longBacklog) {
    const [source] = (await engine.plan('SELECT n FROM s')).sources;
    const settings = { brokers: brokers.split(','), bounded: true, longBacklog };
    const fetchers = [settings, { brokers: [`127.0.0.1:${await freePort()}`] }].map(
      (own) => new Fetcher(source, topic, [0], own),
    );
    const [orders, brought] = [fetchers.map(() => 0), fetchers.map(() => 0)];
    const counting = fetchers.map((fetcher, index) => async (order) => {
      const portions = await fetcher.fetch(order);
      orders[index]++;
      brought[index] += portions.length;
      return portions;
    });
    const reader = new KafkaReader(source, source.connector, [0], settings, { decisions: [] }, counting);
    onTestFinished(() => Promise.all([reader, ...fetchers].map((each) => each.close())));
    const offsets = Array.from({ length: PARTITIONS }, () => []);
    for (let delivery = null; !delivery?.ended; ) {
      delivery = await reader.read(false);
      expect(delivery.problem).toBeUndefined();
      for (const batch of delivery.batches)
        offsets[factOf(batch, 'partition')[0]].push(...factOf(batch, 'offset').subarray(0, batch.size));
    }
    const good = [...Array(EACH).keys()].filter((offset) => offset !== BAD).join();
    expect(offsets.map((own) => own.join() === good)).toEqual([true, true, true]);
    return { orders, brought };
  }

  test('is read ahead by other workers, and whole even where one of them cannot reach the broker', async () => {
    const { orders, brought } = await readWithHelp(EACH);
    expect([orders[1] > 0, brought[0] > 2, brought[1]]).toEqual([true, true, 0]);
  });

  test('is left to one worker if it is too short to repay starting the others', async () => {
    expect((await readWithHelp(PARTITIONS * EACH)).orders).toEqual([0, 0]);
  });
});
