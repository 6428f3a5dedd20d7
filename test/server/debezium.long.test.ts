/** Weir's tables against the PostgreSQL tables that the real Debezium follows. */
import { rmSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, inject, test } from 'vitest';
import { partsOfJson } from '../../runtime/values/json.js';
import { canRunDebezium, startConnect, startPostgres } from '../support/debezium.js';
import { until } from '../support/engine.js';
import { COLUMNS } from '../support/postgres-types.js';
import { startWeir } from '../support/server.js';
import { temporaryDirectory } from '../support/tools.js';
import { openTopics } from '../support/topics.js';

const brokers = inject('brokers');
const JSON_CONVERTER = 'org.apache.kafka.connect.json.JsonConverter';
const SETTINGS = {
  defaults: {},
  schemaless: {
    'key.converter': JSON_CONVERTER,
    'key.converter.schemas.enable': false,
    'value.converter': JSON_CONVERTER,
    'value.converter.schemas.enable': false,
  },
};

/** Values that PostgreSQL keeps outside their row. Debezium has no placeholder for the last. */
const LARGE = {
  words: ['text', 'TEXT', ["repeat('é', 3000)"]],
  doc: ['json', 'JSON', ["json_build_object('a', repeat('x', 3000))"]],
  docb: ['jsonb', 'JSON', ["jsonb_build_object('a', repeat('x', 3000))"]],
  bytes: ['bytea', 'TEXT', ["repeat('x', 3001)"]],
  labels: ['text[]', 'JSON', ["ARRAY[repeat('x', 3000)]"]],
  numbers: ['int[]', 'JSON', ['array_fill(1, ARRAY[900])']],
  longs: ['bigint[]', 'JSON', ['array_fill(1, ARRAY[900])']],
  tokens: ['uuid[]', 'JSON', ['array_fill(gen_random_uuid(), ARRAY[300])']],
  pairs: ['hstore', 'JSON', ["hstore('a', repeat('x', 3000))"]],
  floats: ['float8[]', 'JSON', ['array_fill(1.5, ARRAY[900])']],
};
const INFINITE = ["'infinity'", "'-infinity'"];
const UNHELD = {
  day: ['date', 'DATE', INFINITE],
  at3: ['timestamp(3)', 'TIMESTAMP', INFINITE],
  at6: ['timestamp', 'TIMESTAMP', INFINITE],
  instant: ['timestamptz', 'TIMESTAMP', INFINITE],
  single: ['real', 'DOUBLE', ["'infinity'", "'NaN'"]],
  twice: ['float8', 'DOUBLE', ["'NaN'", "'-infinity'"]],
};
const TABLES = { kinds: COLUMNS, large: LARGE, whole: LARGE, moved: LARGE, unheld: UNHELD };

/** The values of each column's `n`-th case, or NULL if it has fewer. */
const valuesOf = (columns, n) =>
  Object.values(columns).map(([type, , values]) => (n < values.length ? `(${values[n]})::${type}` : 'NULL'));
const insert = (table, id, n) => `INSERT INTO ${table} VALUES (${id}, 0, ${valuesOf(TABLES[table], n)});`;
const update = (table, id, n) =>
  `UPDATE ${table} SET (v, ${Object.keys(TABLES[table])}) = (1, ${valuesOf(TABLES[table], n)}) WHERE id = ${id};`;
const CASES = [0, 1, 2, 3, 4];

const BEFORE = [
  "CREATE EXTENSION hstore; CREATE TYPE mood AS ENUM ('glad', 'sad');",
  ...Object.entries(TABLES).map(
    ([table, columns]) =>
      `CREATE TABLE ${table} (id int PRIMARY KEY, v int, ${Object.entries(columns).map(([name, [type]]) => `${name} ${type}`)});`,
  ),
  ...['large', 'whole', 'moved'].flatMap((table) => [
    ...Object.keys(LARGE).map((name) => `ALTER TABLE ${table} ALTER ${name} SET STORAGE EXTERNAL;`),
    insert(table, 1, 0),
  ]),
  'ALTER TABLE whole REPLICA IDENTITY FULL;',
  ...CASES.flatMap((n) => [insert('kinds', n, n), insert('kinds', 10 + n, (n + 1) % 5)]),
  insert('kinds', 30, 0) + insert('kinds', 31, 1),
  ...[0, 1, 2].map((n) => insert('unheld', n, n)),
  insert('unheld', 3, 2),
];
const LAST = 99;
const AFTER = [
  ...CASES.flatMap((n) => [insert('kinds', 20 + n, n), update('kinds', 10 + n, n)]),
  'UPDATE kinds SET id = 40 WHERE id = 30; DELETE FROM kinds WHERE id = 31;',
  'UPDATE large SET v = 1; UPDATE large SET v = 2;',
  'UPDATE whole SET v = 1; UPDATE whole SET id = 2; UPDATE moved SET id = 2;',
  update('unheld', 2, 0) + update('unheld', 3, 1),
  ...Object.keys(TABLES).map((table) => `INSERT INTO ${table} (id) VALUES (${LAST});`),
];

/** Long numbers keep every digit, which JSON.parse would round. */
function rowsOf(json) {
  const exact = (value) =>
    /^-?\d{16,}(?:\.\d+)?$/.test(value) && !value.endsWith('0'.repeat(20)) ? value : JSON.parse(value);
  return partsOfJson(json).map((row) => {
    const parts = partsOfJson(row);
    return Object.fromEntries(parts.flatMap((name, at) => (at % 2 ? [] : [[JSON.parse(name), exact(parts[at + 1])]])));
  });
}

describe.skipIf(!brokers || !canRunDebezium())('Debezium on PostgreSQL', () => {
  const directory = temporaryDirectory();
  const prefixes = {};
  let [postgres, connect, server, topics] = [];
  let declared = 0;

  function answerOf(table) {
    const shown = Object.entries(TABLES[table]).map(([name, [, , , show]]) => `${show?.(name) ?? name} AS ${name}`);
    return rowsOf(postgres.sql(`SELECT json_agg(t) FROM (SELECT id, v, ${shown} FROM ${table} ORDER BY id) t`));
  }

  async function read(setting, table, isInferred = false) {
    const name = `t${declared++}`;
    const columns = Object.entries(TABLES[table]).map(([column, [, type]]) => `${column} ${type}`);
    await server.sql(
      `CREATE TABLE ${name} (${isInferred ? 'PRIMARY KEY (id)' : `id INT PRIMARY KEY, v INT, ${columns}`})
        WITH (topic = '${prefixes[setting]}.public.${table}', format = 'debezium-json')`,
    );
    const { raw, body } = await server.request('POST', '/v1/sql', { sql: `SELECT * FROM ${name}` });
    expect((await server.get(`/v1/streams/${name}/rejects`)).rejects).toEqual([]);
    const member = (json, key) => partsOfJson(json).find((_, at, parts) => parts[at - 1] === `"${key}"`);
    const rows = rowsOf(member(partsOfJson(member(raw, 'results'))[0], 'rows')).sort((a, b) => a.id - b.id);
    const warnings = body.results[0].warnings ?? [];
    const warned = Object.keys(TABLES[table]).filter((column) =>
      warnings.some((warning) => new RegExp(`^${name}: ${column}\\b|\\. ${name}: ${column}\\b`).test(warning)),
    );
    return { rows, warnings: warnings.join('\n'), warned };
  }

  const without = (rows, names) =>
    rows.map((row) => Object.fromEntries(Object.entries(row).filter(([name]) => !names.includes(name))));

  beforeAll(async () => {
    [postgres, topics] = await Promise.all([startPostgres(), openTopics(brokers)]);
    postgres.sql(BEFORE.join('\n'));
    for (const setting of Object.keys(SETTINGS)) prefixes[setting] = topics.name(setting);
    const all = Object.values(prefixes).flatMap((prefix) =>
      Object.keys(TABLES).map((table) => `${prefix}.public.${table}`),
    );
    for (const topic of all) await topics.create(topic, 1);
    const connectors = Object.entries(SETTINGS).map(([setting, own]) => [prefixes[setting], own]);
    connect = await startConnect(brokers, postgres, Object.fromEntries(connectors));
    server = await startWeir(['serve', '--data-dir', directory, '--brokers', brokers]);
    const streaming = "SELECT count(*) FROM pg_stat_replication WHERE state = 'streaming'";
    await until(() => postgres.sql(streaming) === '2', 'both connectors to finish their snapshots').catch((error) => {
      throw new Error(`${error.message}\n${connect.output()}`);
    });
    postgres.sql(AFTER.join('\n'));
    for (const [index, topic] of all.entries()) {
      await server.sql(
        `CREATE TABLE ids${index} (id INT PRIMARY KEY) WITH (topic = '${topic}', format = 'debezium-json')`,
      );
      await until(async () => (await server.sql(`SELECT * FROM ids${index} WHERE id = ${LAST}`))[0].rows.length > 0);
    }
  }, 300_000);

  afterAll(async () => {
    await Promise.all([server?.stop(), connect?.stop(), topics?.close()]);
    postgres?.stop();
    rmSync(directory, { recursive: true });
  });

  test('with default settings, every declared column equals PostgreSQL’s', async () => {
    const { rows, warnings } = await read('defaults', 'kinds');
    expect(rows).toEqual(answerOf('kinds'));
    expect(warnings).toBe('');
  });

  test('with default settings, so does every inferred column', async () => {
    const { rows, warnings } = await read('defaults', 'kinds', true);
    const spans = JSON.parse(postgres.sql('SELECT json_agg(span::text ORDER BY id) FROM kinds'));
    // A number with a fraction is inferred to be a DOUBLE.
    const expected = answerOf('kinds').map((row, at) => ({
      ...row,
      span: spans[at],
      amount: row.amount && Number(row.amount),
    }));
    expect(rows.map((row) => ({ ...row, amount: row.amount && Number(row.amount) }))).toEqual(expected);
    expect(warnings).toBe('');
  });

  test('without schemas, a declared column equals PostgreSQL’s, or is warned of', async () => {
    const { rows, warned } = await read('schemaless', 'kinds');
    const encoded = ['clock', 'clock3', 'bytes', 'prices', 'days', 'bits'];
    const doubtful = ['price', 'lookalike', 'cash', 'at3', 'at6'];
    expect(warned.toSorted()).toEqual([...encoded, ...doubtful].sort());
    // A millisecond before 1970 looks like a day before it.
    expect(without(rows, [...encoded, 'at3'])).toEqual(without(answerOf('kinds'), [...encoded, 'at3']));
    expect(rows[0].at3).toBe('2023-11-14T22:13:20.123Z');
  });

  test('without schemas, inferred columns are warned of', async () => {
    const { rows, warnings } = await read('schemaless', 'kinds', true);
    const plain = (all) =>
      all.map(({ id, v, big, words, instant, labels }) => ({ id, v, big, words, instant, labels }));
    expect(plain(rows)).toEqual(plain(answerOf('kinds')));
    expect(warnings).toContain('declare the columns');
  });

  describe.each(Object.keys(SETTINGS))('%s', (setting) => {
    const encoded = setting === 'schemaless' ? ['bytes'] : [];

    test('an update keeps the large values that it did not change', async () => {
      const { rows, warned, warnings } = await read(setting, 'large');
      const doubted = [...encoded, 'floats'];
      expect(without(rows, doubted)).toEqual(without(answerOf('large'), doubted));
      expect(rows[0].bytes.length).toBeGreaterThan(3000);
      expect(warned).toEqual(expect.arrayContaining(doubted));
      expect(warnings).toMatch(/floats: a long array became NULL .* REPLICA IDENTITY FULL/);
    });

    test('a changed key loses them, and the query says how to keep them', async () => {
      const { rows, warned, warnings } = await read(setting, 'moved');
      const nulls = Object.fromEntries(Object.keys(LARGE).map((name) => [name, null]));
      expect(rows).toEqual(answerOf('moved').map((row) => ({ ...row, ...nulls })));
      expect(warned).toEqual(expect.arrayContaining(Object.keys(LARGE).slice(0, -1)));
      expect(warnings).toContain('REPLICA IDENTITY FULL');
    });

    test('with REPLICA IDENTITY FULL, they all stay', async () => {
      const { rows, warnings } = await read(setting, 'whole');
      expect(without(rows, encoded)).toEqual(without(answerOf('whole'), encoded));
      expect(warnings).not.toContain('REPLICA IDENTITY');
    });

    test('infinity and NaN are NULL and warned of, and the rest of their row applies', async () => {
      const { rows, warned } = await read(setting, 'unheld');
      const nulls = Object.fromEntries(Object.keys(UNHELD).map((name) => [name, null]));
      expect(rows).toEqual(answerOf('unheld').map((row) => ({ ...row, ...nulls })));
      expect(warned).toEqual(Object.keys(UNHELD));
    });
  });
});
