/** Lateness, wrong clocks, tables and patience on the real server, where no case needs to wait for long. */
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, describe, expect, inject, test } from 'vitest';
import { seededRandom } from '../support/random.js';
import { countBySecond, timedSource, total, watched } from '../support/timed-streams.js';
import { topicServer } from '../support/topic-server.js';
import { openTopics } from '../support/topics.js';

const brokers = inject('brokers');
const HOUR = 3_600_000;
const eventually = (read) => expect.poll(read, { timeout: 60_000, interval: 50 });

describe.skipIf(!brokers)('time', () => {
  let [own, topics, made] = [null, null, 0];

  beforeAll(async () => {
    topics = await openTopics(brokers);
    own = await topicServer(topics, brokers);
  });
  afterAll(() => Promise.all([own.stop(), topics.close()]));

  describe.each(['Kafka', 'REST'])('by %s', (way) => {
    async function source(kind, columns, more) {
      const name = `s${made++}`;
      return {
        name,
        ...(await timedSource(own, `${kind} ${name} ${columns}`, {
          topics: way === 'Kafka' ? topics : undefined,
          ...more,
        })),
      };
    }
    const stream = (...options) => source('STREAM', '(ts BIGINT, id INT, note TEXT) ORDERED BY ts', { options });

    test('once a window has seen disorder it loses no more rows to it, and a prompt query beside it does not wait', async () => {
      const { name, send } = await stream("idle_timeout = '1 hour'");
      const [windows, filter] = [await watched(own, countBySecond(name)), await watched(own, `SELECT id FROM ${name}`)];
      const random = seededRandom(4);
      await send({ ts: 500 }, { ts: 300 });
      for (let from = 1000; from < 21_000; from += 1000)
        await send(...Array.from({ length: 100 }, (_, at) => ({ ts: from + 10 * at + random(200) })));
      await send({ ts: 30_000 });
      await eventually(async () => (await windows.status()).watermark).toBeGreaterThan(25_000);
      expect(total(await windows.rows())).toBe(2002);
      expect(await windows.status()).toMatchObject({
        patient: true,
        watermark: 29_600,
        inputs: [{ late: 1, mostLate: 200, lateness: 400, learnedLateness: 400 }],
      });
      await eventually(filter.status).toMatchObject({ patient: false, watermark: 30_000, inputs: [{ lateness: 0 }] });
    });

    test('one row two hours ahead waits for its own time, and the rest are counted, also after a crash', async () => {
      const { name, send } = await stream("patience = '1 second'");
      const queries = [
        await watched(own, countBySecond(name)),
        await watched(own, `SELECT COUNT(*) AS n FROM ${name} WINDOW(RANGE 5 MINUTES)`),
      ];
      const counts = () => Promise.all(queries.map(async ({ rows }) => total(await rows())));
      await send({ ts: Date.now() + 2 * HOUR });
      for (let left = 15; left > 0; left--) await send(...Array(10).fill({ ts: Date.now() }));
      await eventually(counts).toEqual([150, 150]);
      expect((await queries[0].status()).warnings.join()).toContain('its clock may be wrong');
      const { rows, warnings } = await own.select(`SELECT COUNT(*) AS n FROM ${name} WINDOW(RANGE 10 MINUTES)`);
      expect([rows, warnings]).toEqual([[{ n: 150 }], expect.stringContaining('waits for its own time')]);
      await own.restart('SIGKILL');
      await send({ ts: Date.now() });
      await eventually(counts).toEqual([151, 151]);
    });

    test('a row far ahead in old data moves no time, and rows that all lie in the future bear one another out', async () => {
      const [old, ahead] = [await stream("patience = '1 second'"), await stream()];
      await old.send(
        { ts: 1000 },
        { ts: 2 * HOUR },
        ...Array.from({ length: 150 }, (_, at) => ({ ts: 2000 + 100 * at })),
      );
      const windows = await watched(own, countBySecond(old.name));
      await eventually(async () => total(await windows.rows())).toBe(151);
      const ts = Date.now() + HOUR;
      await ahead.send(...[0, 1, 2].map((id) => ({ ts: ts + id, id })));
      await eventually((await watched(own, `SELECT id FROM ${ahead.name}`)).rows).toHaveLength(3);
    });

    test('a row that misses its window is among the rejects with all its values, across restarts, and the query names the mend', async () => {
      const { name, send } = await stream("lateness = '1 second'");
      await own.server.sql(`CREATE VIEW ${name}_all AS SELECT * FROM ${name} WHERE id > 0`);
      const queries = [
        await watched(own, countBySecond(name)),
        await watched(own, countBySecond(`${name}_all`)),
        await watched(own, `SELECT COUNT(*) AS n FROM HOP(${name}, ts, 1000, 2000) GROUP BY window_end`),
        await watched(own, `SELECT COUNT(*) AS n FROM ${name} WINDOW(RANGE 2 SECONDS)`),
        await watched(own, `SELECT COUNT(*) AS n FROM SESSION(${name}, ts, 10000) GROUP BY window_end`),
      ];
      const missed = { ts: 1500, id: 2, note: 'too late' };
      await send({ ts: 5000, id: 1 }, missed, { ts: 20_000, id: 3 });
      const records = () =>
        Promise.all(
          [...queries.map(({ id }) => id), name].map(async (each) =>
            (await own.server.get(`/v1/streams/${each}/rejects`)).rejects.map(({ record }) => record),
          ),
        );
      const wanted = Array(6).fill([JSON.stringify(missed)]);
      await eventually(records).toEqual(wanted);
      for (const { status } of queries)
        expect((await status()).warnings.join()).toContain(`lateness = '4 seconds' on ${name}`);
      expect(await queries[0].rejects()).toMatchObject([{ record: wanted[0][0], missed: true }]);
      for (const signal of ['SIGKILL', 'SIGTERM']) {
        await own.restart(signal);
        await eventually(records).toEqual(wanted);
      }
    });

    test('a row that is refused as late is among the rejects with all its values', async () => {
      const { name, send } = await stream("on_late = 'reject'");
      await watched(own, `SELECT id FROM ${name}`);
      await send({ ts: 5000, id: 1 }, { ts: 10, id: 2, note: 'refused' });
      await eventually(() => own.server.get(`/v1/streams/${name}/rejects`)).toMatchObject({
        count: 1,
        rejects: [{ offset: 1, record: '{"ts":10,"id":2,"note":"refused"}' }],
      });
    });

    test('a table that last changed yesterday holds back no orders, though the newest is five minutes old', async () => {
      const table = await source('TABLE', '(id INT PRIMARY KEY, changed BIGINT) ORDERED BY changed');
      const orders = await stream();
      await table.send({ id: 1, changed: Date.now() - 24 * HOUR });
      await orders.send(...Array.from({ length: 100 }, (_, at) => ({ ts: Date.now() - 400_000 + 1000 * at, id: 1 })));
      const query = await watched(own, `SELECT o.ts FROM ${orders.name} o JOIN ${table.name} t USING (id)`);
      await eventually(query.rows).toHaveLength(100);
    });

    test('a ride that is waiting out its lateness has the fare of its time, and a new key as early as it can, also after a crash', async () => {
      const fares = await source('TABLE', '(id INT PRIMARY KEY, fare INT)');
      const rides = await stream("lateness = '5 seconds'");
      await fares.send({ id: 1, fare: 2 });
      const query = await watched(own, `SELECT r.id, fare FROM ${rides.name} r LEFT JOIN ${fares.name} f USING (id)`);
      await rides.send({ ts: Date.now(), id: 1 }, { ts: Date.now() + 1, id: 2 });
      await eventually(query.status).toMatchObject({ inputs: [{ rows: 2 }, {}] });
      await sleep(500);
      await fares.send({ id: 1, fare: 3 }, { id: 2, fare: 7 });
      await rides.send({ ts: Date.now() + 1, id: 1 });
      const wanted = [
        { id: 1, fare: 2 },
        { id: 2, fare: 7 },
        { id: 1, fare: 3 },
      ];
      await eventually(query.rows).toEqual(wanted);
      await own.restart('SIGKILL');
      expect(await query.rows()).toEqual(wanted);
    });

    test('events see a key go and return when it did, also while Weir was down before its first checkpoint', async () => {
      const table = await source('TABLE', '(id INT PRIMARY KEY, v INT, gone BOOLEAN)', {
        options: ["delete_when = 'gone'"],
      });
      const events = await stream();
      await table.send({ id: 1, v: 1 });
      const query = await watched(own, `SELECT v FROM ${events.name} LEFT JOIN ${table.name} USING (id)`);
      const write = async (...changes) => {
        for (const change of changes) {
          await table.send({ id: 1, ...change });
          await events.send({ ts: Date.now(), id: 1 });
          await sleep(100);
        }
      };
      const values = async () => (await query.rows()).map(({ v }) => v);
      await write({ v: 2 }, { gone: true }, { v: 3 });
      await eventually(values).toEqual([2, null, 3]);
      const more = () => write({ v: 4 }, { gone: true }, { v: 5 });
      await own.restart('SIGKILL', way === 'Kafka' ? more : undefined);
      if (way === 'REST') await more();
      await eventually(values).toEqual([2, null, 3, 4, null, 5]);
    });

    test('an older version neither replaces a newer one, nor comes back after a deletion', async () => {
      const table = await source('TABLE', '(id INT PRIMARY KEY, changed BIGINT, gone BOOLEAN) ORDERED BY changed', {
        options: ["delete_when = 'gone'"],
      });
      await table.send(
        { id: 1, changed: 2000 },
        { id: 1, changed: 1000 },
        { id: 2, changed: 3000, gone: true },
        { id: 2, changed: 2500 },
      );
      expect((await own.select(`SELECT id, changed FROM ${table.name}`)).rows).toEqual([{ id: 1, changed: 2000 }]);
    });

    test('epoch seconds and a spreadsheet’s days in a TIMESTAMP name the format that reads them', async () => {
      const declare = (...options) => source('STREAM', '(ts TIMESTAMP) ORDERED BY ts', { options });
      const [plain, days] = [await declare(), await declare("timestamp_format = 'spreadsheet'")];
      await plain.send({ ts: 1700000040 }, { ts: 40179.04 });
      expect((await own.select(`SELECT * FROM ${plain.name}`)).warnings).toContain(
        "timestamp_format = 'epoch_seconds'",
      );
      expect((await own.reasons(plain.name)).join()).toContain("timestamp_format = 'spreadsheet'");
      await days.send({ ts: 40179.04 });
      expect((await own.select(`SELECT * FROM ${days.name}`)).rows).toEqual([{ ts: '2010-01-01T00:57:36.000Z' }]);
    });

    test('a replay stays at its last row and says so, unless on_silence moves it on', async () => {
      const [held, moved] = [
        await stream("patience = '100 ms'"),
        await stream("patience = '100 ms'", "on_silence = 'advance'"),
      ];
      const queries = [await watched(own, countBySecond(held.name)), await watched(own, countBySecond(moved.name))];
      for (const { send } of [held, moved]) await send({ ts: Date.now() - HOUR - (Date.now() % 1000) });
      await eventually(queries[1].rows).toHaveLength(1);
      await eventually(queries[0].status).toMatchObject({
        message: expect.stringContaining('is not live'),
        waiting: { until: null },
      });
      expect(await queries[0].rows()).toEqual([]);
    });

    test('a view that gets a patient reader leaves its prompt twin, and is prompt again without it', async () => {
      const { name, send } = await stream();
      const [first, second] = [`${name}_first`, `${name}_second`];
      for (const view of [first, second]) await own.server.sql(`CREATE VIEW ${view} AS SELECT ts FROM ${name}`);
      const status = (view) => () => own.server.get(`/v1/queries/${view}`);
      expect((await status(first)()).sharing.queries).toBe(1);
      await send({ ts: 1000, id: 1, note: '' }, { ts: 900 });
      const reader = await watched(own, countBySecond(first));
      await eventually(status(first)).toMatchObject({
        patient: true,
        patientFor: [reader.id],
        sharing: { queries: 0 },
        warnings: [],
      });
      await send({ ts: 5000 }, { ts: 4000 });
      await eventually(status(first)).toMatchObject({ inputs: [{ lateness: 2000 }] });
      expect(await status(second)()).toMatchObject({ patient: false, inputs: [{ lateness: 0 }] });
      await own.server.request('DELETE', `/v1/queries/${reader.id}`);
      await eventually(status(first)).toMatchObject({ patient: false, inputs: [{ lateness: 0 }] });
    });
  });

  test('a tombstone moves no watermark in a Debezium table that is an hour behind', async () => {
    const declaration =
      "TABLE customers (id INT PRIMARY KEY, country TEXT, at TIMESTAMP METADATA FROM 'source.ts_ms') ORDERED BY at";
    const began = Date.now() - HOUR;
    const change = (op, id, country, after) => ({
      key: JSON.stringify({ id }),
      value: JSON.stringify({
        op,
        before: op === 'd' ? { id } : null,
        after: country && { id, country },
        source: { ts_ms: began + after },
      }),
    });
    const changes = [
      change('c', 1, 'DE', 0),
      change('c', 2, 'DE', 1),
      change('d', 2, null, 2),
      { key: '{"id":2}', value: null },
    ];
    const send = await own.declare(declaration, ["format = 'debezium-json'"], changes);
    await send(change('u', 1, 'UK', 3), change('c', 3, 'FR', 4));
    const backlog = [1, 2, 3].map((id) => ({ ts: began + 10 + id, id }));
    await timedSource(own, 'STREAM purchases (ts BIGINT, id INT) ORDERED BY ts', { topics, backlog });
    const query = await watched(own, 'SELECT id, country FROM purchases JOIN customers USING (id)');
    await eventually(query.rows).toEqual([
      { id: 1, country: 'UK' },
      { id: 3, country: 'FR' },
    ]);
  });

  test('a quiet stream does not stall a join with a backlog too large to wait whole', async () => {
    const began = Date.now() - 3 * 24 * HOUR;
    const busy = await timedSource(own, 'STREAM busy (ts BIGINT, id INT) ORDERED BY ts', { topics });
    for (let from = 0; from < 200_000; from += 10_000)
      await busy.send(
        ...Array.from({ length: 10_000 }, (_, at) => ({ ts: began + from + at, timestamp: began + from + at, id: 0 })),
      );
    await busy.send({ ts: Date.now(), id: 1 });
    await timedSource(own, 'STREAM quiet (ts BIGINT, id INT) ORDERED BY ts', { topics });
    const { id } = await own.server.query('SELECT id FROM busy WHERE id > 0 UNION ALL SELECT id FROM quiet');
    await eventually(() => own.server.get(`/v1/queries/${id}/result`)).toMatchObject({ rows: [{ id: 1 }] });
  });

  test('the status names an empty partition that holds a window back, and a lateness that one straggler has taught', async () => {
    const { send } = await timedSource(own, 'STREAM uneven (ts BIGINT, id INT) ORDERED BY ts', {
      topics,
      partitions: 2,
    });
    const query = await watched(own, countBySecond('uneven'));
    await send({ ts: Date.now(), id: 1 }, { ts: Date.now() - 40_000, id: 2 });
    await eventually(query.status).toMatchObject({
      waiting: {
        reason: expect.stringMatching(/^Partition 1 of uneven has had no rows\. .* a learned `lateness` of 60 s/),
      },
      warnings: [expect.stringContaining('now waits 60 s')],
    });
  });

  test('times that the broker wrote get no more patience than idle_timeout', async () => {
    const settings = { 'message.timestamp.type': 'LogAppendTime' };
    const { send } = await timedSource(own, 'STREAM appended (id INT)', { topics, settings });
    const query = await watched(own, 'SELECT COUNT(*) AS n FROM TUMBLE(appended, rowtime, 1000) GROUP BY window_end');
    expect((await query.status()).inputs[0].patience).toBe(60_000);
    await send({ id: 1 });
    await eventually(query.status).toMatchObject({ inputs: [{ patience: 1000 }] });
    await eventually(query.rows).toEqual([{ n: 1 }]);
  });

  test('a window that is joined with a table, and others that may surprise, warn of what they do', async () => {
    await own.server.sql(
      'CREATE STREAM sales (ts BIGINT, id INT) ORDERED BY ts; CREATE TABLE shops (id INT PRIMARY KEY, city TEXT)',
    );
    const warningsOf = async (sql) => (await own.server.query(sql)).warnings.join();
    const byCity = (from) => `SELECT city, COUNT(*) FROM ${from} GROUP BY city, window_end`;
    const outside = byCity('TUMBLE(sales, ts, 1000) JOIN shops USING (id)');
    expect(await warningsOf(outside)).toContain("events at their window's end");
    expect(await warningsOf(`${outside} EMIT UPDATES`)).toBe('');
    const inside = byCity('TUMBLE((SELECT ts, city FROM sales JOIN shops USING (id)), ts, 1000)');
    expect(await warningsOf(inside)).toBe('');
    expect(await warningsOf('SELECT * FROM HOP(sales, ts, 7, 1)')).toContain('left out');
    expect(await warningsOf('SELECT COUNT(*) FROM CUMULATE(sales, ts, 1, 7) GROUP BY window_start')).toContain(
      'Group by window_end too',
    );
    expect(await warningsOf(`${inside} EMIT CHANGES`)).toContain('EMIT UPDATES');
  });
});
