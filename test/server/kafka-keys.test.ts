import { afterAll, beforeAll, describe, expect, inject, test } from 'vitest';
import { until } from '../support/engine.js';
import { seededRandom } from '../support/random.js';
import { fold } from '../support/server.js';
import { replayingServer, topicServer } from '../support/topic-server.js';
import { openTopics } from '../support/topics.js';

const brokers = inject('brokers');
const put = (key, row) => ({ key, value: JSON.stringify(row) });
const tombstone = (key) => ({ key, value: null });
const stateBytes = ({ plan }) =>
  plan.components.flatMap(({ tasks }) => tasks).reduce((sum, each) => sum + each.stateBytes, 0);

describe.skipIf(!brokers)('the keys and timestamps of records', () => {
  let [weir, topics] = [null, null];
  let tables = 0;

  async function tableOf(columns, messages, options = []) {
    const name = `t${tables++}`;
    await weir.declare(`TABLE ${name} (${columns})`, options, messages);
    return { name, ...(await weir.select(`SELECT * FROM ${name} ORDER BY v`)) };
  }

  beforeAll(async () => {
    topics = await openTopics(brokers);
    weir = await topicServer(topics, brokers);
  });

  afterAll(() => Promise.all([weir?.stop(), topics?.close()]));

  const SPELLINGS = [
    (id) => id,
    (id) => `"${id}"`,
    (id) => `Struct{id=${id}}`,
    (id) => `{"id":"${id}"}`,
    (id) => ` { "ID" : "${id}", "region": 1 }`,
    (id) => JSON.stringify({ schema: { type: 'struct' }, payload: { id } }),
    (id) => JSON.stringify({ schema: { type: 'string' }, payload: id }),
  ];
  /** METADATA takes a table's records off the path that reads them in place. */
  const PATHS = { 'in place': '', rewritten: ", at BIGINT METADATA FROM 'offset'" };

  describe.each(Object.keys(PATHS))('read %s', (path) => {
    const values = ({ rows }) => rows.map(({ v }) => v);

    test('a tombstone deletes the row that its key spells, however either is spelled', async () => {
      const messages = SPELLINGS.flatMap((written, a) =>
        SPELLINGS.flatMap((deleted, b) => [
          put(written(`m${a}${b}`), { id: `m${a}${b}`, v: 0 }),
          tombstone(deleted(`m${a}${b}`)),
        ]),
      );
      const table = await tableOf(`id TEXT PRIMARY KEY, v INT${PATHS[path]}`, [
        put('m', { id: 'm', v: 1 }),
        ...messages,
      ]);
      expect(values(table)).toEqual([1]);
      expect(table.warnings).toBe('');
    });

    test('a tombstone deletes what came under its key, and not what that seems to spell', async () => {
      const binary = Buffer.from([0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xf1, 0x7f, 1]);
      const table = await tableOf(`id INT PRIMARY KEY, v INT${PATHS[path]}`, [
        put('2', { id: 1, v: 1 }),
        put('1', { id: 2, v: 2 }),
        tombstone('2'),
        tombstone('2'),
        put(binary, { id: 3, v: 3 }),
        put(binary, { id: 4, v: 4 }),
        tombstone(binary),
        put('old', { id: 5, v: 0 }),
        put('new', { id: 5, v: 5 }),
        put('old', { id: 6, v: 6 }),
        tombstone('old'),
        tombstone('never seen'),
      ]);
      expect(values(table)).toEqual([2, 5]);
      expect(table.warnings).toContain('came under another key');
      expect(await weir.reasons(table.name)).toEqual([expect.stringContaining('no row has come under it')]);
    });

    test('the columns of a primary key that a value lacks come from its key', async () => {
      const { rows, warnings, name } = await tableOf(`a INT, b TEXT, v INT${PATHS[path]}, PRIMARY KEY (a, b)`, [
        put('{"a":1,"b":"x"}', { v: 1 }),
        put('Struct{a=2,b=y, z}', { v: 2 }),
        put('{"a":3}', { b: 'z', v: 3 }),
        put('{"a":9,"b":"no"}', { a: 4, b: 'own', v: 4 }),
        put('{"a":5,"b":"x"}', { v: 5 }),
        tombstone('Struct{b=x,a=5}'),
        put('{"a":6}', { b: 'x', v: 6 }),
        tombstone('{"a":6}'),
        put(null, { v: 7 }),
      ]);
      expect(rows.map(({ a, b }) => `${a} ${b}`)).toEqual(['1 x', '2 y, z', '3 z', '4 own']);
      expect(await weir.reasons(name)).toEqual(['a has no value, and must have one']);
      expect(warnings).not.toContain('no record so far');
    });
  });

  test('only keys that do not spell their row take up state', async () => {
    const bytesWith = async (keyOf) => {
      const rows = Array.from({ length: 2000 }, (_, id) => put(keyOf(id), { id, v: 1 }));
      const { name } = await tableOf('id INT PRIMARY KEY, v INT', rows);
      const { id } = await weir.server.query(`SELECT SUM(v) FROM ${name}`);
      return stateBytes(await weir.status(id, ({ watermark }) => typeof watermark === 'number' && watermark > 0));
    };
    const keyless = await bytesWith(() => null);
    expect(
      await bytesWith((id) => [`${id}`, `Struct{id=${id}}`, `{"id": ${id}}`, `{"x":0,"id":${id}}`][id % 4]),
    ).toBeLessThan(keyless + 20_000);
    expect(await bytesWith((id) => `order-${id}`)).toBeGreaterThan(keyless + 60_000);
  });

  test('what came under each key is known after a restart, and after a crash', async () => {
    const own = await replayingServer(topics, brokers);
    const random = seededRandom(7);
    const table = new Map();
    let count = 0;
    const draw = () =>
      Array.from({ length: 300 }, () => {
        const [key, id] = [`k${random(60)}`, `é${random(150)}`];
        if (random(10) < 7) return table.set(id, { key, v: ++count }) && put(key, { id, v: count });
        for (const [each, row] of table) if (row.key === key) table.delete(each);
        return tombstone(key);
      });
    const send = await own.declare('TABLE kept (id TEXT PRIMARY KEY, v INT)', [], draw());
    const { id } = await own.server.query('SELECT * FROM kept', { name: 'all_kept' });
    for (const [round, signal] of ['SIGTERM', 'SIGKILL', undefined].entries()) {
      const client = await own.server.subscribe(id, '?after=start');
      await own.status(id, ({ inputs }) => inputs[0]?.caughtUp);
      await send(put(null, { id: 'last', v: round }));
      await until(() => client.changes().some(({ row }) => row.id === 'last' && row.v === round));
      const rows = [...table, ['last', { v: round }]].map(([each, { v }]) => JSON.stringify({ id: each, v }));
      await until(() => client.progress() >= client.changes().at(-1).time);
      expect(fold(client.changes())).toEqual(rows.sort());
      if (signal) await own.restart(signal, () => send(...draw()));
    }
  });

  test('a record without a timestamp has its arrival’s, and the same again after a crash', async () => {
    const own = await replayingServer(topics, brokers);
    const untimed = (message) => ({ ...message, timestamp: '-1' });
    const began = Date.now();
    const send = await own.declare(
      "STREAM s (v INT, at TIMESTAMP METADATA FROM 'timestamp')",
      [],
      [untimed(put(null, { v: 1 }))],
    );
    await own.declare(
      'TABLE t (id INT PRIMARY KEY, ts TIMESTAMP) ORDERED BY ts',
      [],
      [put('1', { id: 1, ts: began - 1000 }), untimed(tombstone('1'))],
    );
    const queries = [
      await own.server.query('SELECT v, at, rowtime FROM s', { name: 'events' }),
      await own.server.query('SELECT * FROM t', { name: 'versions' }),
    ];
    const changesOf = async ({ id }) => {
      const client = await own.server.subscribe(id, '?after=start');
      await until(() => client.changes().length >= 2);
      return client.changes();
    };
    await own.status(queries[0].id, ({ inputs }) => inputs[0]?.rows === 1);
    await send(untimed(put(null, { v: 2 })));
    const [events, versions] = await Promise.all(queries.map(changesOf));
    for (const { row } of events) {
      expect(Date.parse(row.rowtime)).toBeGreaterThanOrEqual(began);
      expect(row.at).toBe(row.rowtime);
    }
    expect(versions.map(({ time }) => time >= began)).toEqual([false, true]);
    await own.restart('SIGKILL');
    expect(await Promise.all(queries.map(changesOf))).toEqual([events, versions]);
  });
});
