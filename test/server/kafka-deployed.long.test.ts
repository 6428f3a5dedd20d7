/** A broker of its own, since these tests secure it, compact it and restart it. */
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, inject, test } from 'vitest';
import { until } from '../support/engine.js';
import { startBroker } from '../support/kafka-broker.js';
import { jsonLines, startWeir, weir } from '../support/server.js';
import { freePort, hasProgram, runProgram, temporaryDirectory } from '../support/tools.js';
import { openTopics } from '../support/topics.js';

const PASSWORD = 'a-kafka-password';

describe.skipIf(!inject('brokers') || !hasProgram('mvn', '--version'))('Kafka as it is deployed', () => {
  const directory = temporaryDirectory();
  const [cert, key, both] = ['cert.pem', 'key.pem', 'both.pem'].map((name) => join(directory, name));
  let [broker, topics, server, ports] = [null, null, null, null];
  const serve = () =>
    startWeir([
      'serve',
      '--data-dir',
      join(directory, 'data'),
      '--brokers',
      broker.brokers,
      '--checkpoint-interval',
      '200ms',
    ]);
  const status = (name) => server.get(`/v1/queries/${name}`);
  const rowsOf = async (name) => (await server.get(`/v1/queries/${name}/result`)).rows;
  const numbers = (partition, ...values) =>
    values.map((v) => ({ partition, value: `{"v":${v}}`, timestamp: String(v) }));

  async function summed(name, partitions) {
    const topic = await topics.create(topics.name(name), partitions);
    await server.sql(`CREATE STREAM ${name}_in (v INT) WITH (topic = '${topic}', idle_timeout = '100 milliseconds');
      CREATE STREAM ${name} AS SELECT SUM(v) AS total FROM ${name}_in`);
    return {
      topic,
      reach: (total) => until(async () => (await rowsOf(name))[0]?.total === total, `a total of ${total}`),
    };
  }

  beforeAll(async () => {
    const subject = ['-subj', '/CN=weir-test', '-addext', 'subjectAltName=IP:127.0.0.1'];
    runProgram('openssl', [
      'req',
      '-x509',
      '-newkey',
      'rsa:2048',
      '-nodes',
      '-days',
      '2',
      '-keyout',
      key,
      '-out',
      cert,
      ...subject,
    ]);
    writeFileSync(both, `${readFileSync(key)}${readFileSync(cert)}`);
    ports = { SSL: await freePort(), SASL_SSL: await freePort(), SASL_PLAINTEXT: await freePort() };
    const security = 'org.apache.kafka.common.security';
    const logins = ['sasl_ssl', 'sasl_plaintext'].flatMap((listener) => [
      [
        `listener.name.${listener}.plain.sasl.jaas.config`,
        `${security}.plain.PlainLoginModule required user_weir="${PASSWORD}";`,
      ],
      ...[256, 512].map((bits) => [
        `listener.name.${listener}.scram-sha-${bits}.sasl.jaas.config`,
        `${security}.scram.ScramLoginModule required;`,
      ]),
    ]);
    broker = await startBroker({
      listeners: ports,
      formatting: [256, 512].flatMap((bits) => ['--add-scram', `SCRAM-SHA-${bits}=[name=weir,password=${PASSWORD}]`]),
      more: {
        ...Object.fromEntries(logins),
        'listener.security.protocol.map': `CONTROLLER:PLAINTEXT,${['PLAINTEXT', ...Object.keys(ports)].map((name) => `${name}:${name}`)}`,
        'sasl.enabled.mechanisms': 'PLAIN,SCRAM-SHA-256,SCRAM-SHA-512',
        'ssl.keystore.type': 'PEM',
        'ssl.keystore.location': both,
        'ssl.truststore.type': 'PEM',
        'ssl.truststore.location': cert,
        'ssl.client.auth': 'required',
        'log.cleaner.backoff.ms': 200,
      },
    });
    topics = await openTopics(broker.brokers);
    server = await serve();
  });

  afterAll(async () => {
    await Promise.all([server?.stop('SIGKILL'), topics?.close()]);
    await broker?.stop();
    rmSync(directory, { recursive: true });
  });

  test("the Java producer's four codecs are read, and only its committed transactions", async () => {
    const topic = await topics.create(topics.name('codecs'), 2);
    const codecs = ['gzip', 'lz4', 'none', 'snappy', 'zstd'];
    await topics.java('produce', topic, ...codecs);
    await server.sql(`CREATE STREAM codecs (codec TEXT, n INT, text TEXT) WITH (topic = '${topic}')`);
    const read = async () =>
      (await server.sql('SELECT codec, SUM(n) AS total, SUM(LENGTH(text)) AS length FROM codecs GROUP BY codec'))[0]
        .rows;
    await until(async () => (await read()).at(-1)?.total === 4_501_500 && (await read()).length >= codecs.length);
    expect(await read()).toEqual(codecs.map((codec) => ({ codec, total: 4_501_500, length: 135_630 })));
  });

  test('a compacted topic is read to its end, across its gaps and tombstones', async () => {
    const topic = await topics.create(topics.name('compacted'), 1, {
      'cleanup.policy': 'compact',
      'segment.ms': 50,
      'min.cleanable.dirty.ratio': 0,
    });
    const put = (k, v) => ({ key: k, value: v === null ? null : JSON.stringify({ k, v }) });
    for (let v = 0; v < 20; v++) await topics.send(topic, [put('a', v), put('b', v), put(`once-${v % 2}`, v)]);
    await topics.send(topic, [put('b', null), put('once-0', null)]);
    await server.sql(
      `CREATE STREAM history (k TEXT) WITH (topic = '${topic}'); CREATE TABLE compacted (k TEXT PRIMARY KEY, v INT) WITH (topic = '${topic}')`,
    );
    await until(async () => {
      await topics.send(topic, [put('z', 0)]);
      return (await server.sql("SELECT k FROM history WHERE k IN ('a', 'b')"))[0].rows.length === 1;
    }, 'compaction');
    expect((await server.sql('SELECT * FROM compacted'))[0].rows).toEqual([
      { k: 'a', v: 19 },
      { k: 'once-1', v: 19 },
      { k: 'z', v: 0 },
    ]);
  });

  test('empty partitions hold nothing up, added ones are read, and the group shows how far', async () => {
    const { topic, reach } = await summed('growing', 2);
    await topics.send(topic, numbers(0, 1, 2));
    await reach(3);
    await topics.admin.createPartitions({ topicPartitions: [{ topic, count: 3 }] });
    const later = await openTopics(broker.brokers);
    await until(() =>
      later.send(topic, numbers(2, 4, 8, 16)).then(
        (placed) => placed.length > 0,
        () => false,
      ),
    );
    await later.close();
    await reach(31);
    const offsets = async () => {
      const [found] = await topics.admin.fetchOffsets({ groupId: 'weir-growing', topics: [topic] });
      return found.partitions.sort((a, b) => a.partition - b.partition).map(({ offset }) => offset);
    };
    await until(async () => (await offsets())[2] === '3', 'a commit');
    expect([await offsets(), (await status('growing')).inputs[0].lag]).toEqual([['2', '0', '3'], 0]);
  });

  test('after a restart a query goes on from its checkpoint, and says how many offsets retention took meanwhile', async () => {
    const { topic, reach } = await summed('retained', 1);
    await topics.send(topic, numbers(0, 1, 2));
    await reach(3);
    await server.stop();
    await topics.send(topic, numbers(0, 4, 8, 16, 32));
    await topics.admin.deleteTopicRecords({ topic, partitions: [{ partition: 0, offset: '5' }] });
    server = await serve();
    await reach(35);
    expect((await status('retained')).warnings).toContain(
      `retained_in: 3 offsets of topic "${topic}" were deleted before they could be read.`,
    );
  });

  test("with start = 'latest', a crash skips nothing", async () => {
    const topic = await topics.create(topics.name('latest'), 1);
    await topics.send(topic, numbers(0, 1));
    await server.sql(
      `CREATE STREAM fresh_in (v INT) WITH (topic = '${topic}', start = 'latest'); CREATE STREAM fresh AS SELECT v FROM fresh_in`,
    );
    await until(async () => (await status('fresh')).inputs[0]?.caughtUp);
    await topics.send(topic, numbers(0, 2));
    await until(async () => (await rowsOf('fresh')).length === 1);
    await server.stop('SIGKILL');
    await topics.send(topic, numbers(0, 3));
    server = await serve();
    await until(async () => (await rowsOf('fresh')).length === 2);
    expect(await rowsOf('fresh')).toEqual([{ v: 2 }, { v: 3 }]);
  });

  describe('secured', () => {
    let topic = '';
    beforeAll(async () => {
      topic = await topics.create(topics.name('secured'), 1);
      await topics.send(topic, numbers(0, 7));
    });
    const sasl = (mechanism) => ['--kafka-sasl', mechanism, '--kafka-user', 'weir'];
    const read = (listener, flags, password = PASSWORD, more = '') =>
      weir(
        [
          'run',
          '-',
          '--brokers',
          `127.0.0.1:${ports[listener]}`,
          '--at',
          'end',
          '--format',
          'ndjson',
          '--workers',
          '1',
          ...flags,
        ],
        {
          input: `CREATE STREAM s (v INT) WITH (topic = '${topic}'); ${more} SELECT v FROM s`,
          env: { WEIR_KAFKA_PASSWORD: password },
        },
      );

    test.each([
      ['SSL', ['--kafka-ca', cert, '--kafka-cert', cert, '--kafka-key', key]],
      ['SASL_PLAINTEXT', sasl('plain')],
      ['SASL_PLAINTEXT', sasl('SCRAM-SHA-256')],
      ['SASL_SSL', [...sasl('scram-sha-512'), '--kafka-ca', cert]],
    ])('%s is read and written, case %#', async (listener, flags) => {
      const { stdout, stderr } = await read(
        listener,
        flags,
        PASSWORD,
        `CREATE SINK copy FROM s WITH (topic = '${topics.name('copy')}');`,
      );
      expect([jsonLines(stdout), stderr]).toEqual([[{ v: 7 }], 'Wrote 1 change to copy.\n']);
    });

    test.each([
      ['SASL_PLAINTEXT', 'refuses the user "weir"', sasl('plain')],
      ['SASL_SSL', 'see --kafka-ca', [...sasl('plain'), '--kafka-tls']],
      ['SASL_PLAINTEXT', '--kafka-sasl', []],
      ['SSL', '--kafka-tls', []],
    ])('a mistake with %s says: %s', async (listener, message, flags) => {
      const { code, stderr } = await read(listener, flags, 'a-wrong-password');
      expect([code, stderr]).toEqual([1, expect.stringContaining(message)]);
      expect(stderr).not.toContain('a-wrong-password');
    });
  });

  test('a broker restart shows in the status, and neither sources nor sinks lose or repeat anything', async () => {
    const { topic, reach } = await summed('patient', 1);
    await server.sql(
      `CREATE STREAM posted (v INT); CREATE SINK posted_out FROM posted WITH (topic = '${topic}-out', mode = 'rows'); INSERT INTO posted VALUES (1)`,
    );
    await topics.send(topic, numbers(0, 1));
    await reach(1);
    await until(async () => (await status('posted_out')).sink.written === 1);
    await broker.halt('SIGTERM');
    await server.sql('INSERT INTO posted VALUES (2)');
    for (const name of ['patient', 'posted_out'])
      await until(async () => (await status(name)).message.includes('no broker answers'), name);
    await broker.start();
    await topics.close();
    topics = await openTopics(broker.brokers);
    await topics.send(topic, [{ value: '{"v":2}' }]);
    await reach(3);
    await until(async () => (await status('posted_out')).sink.written === 2);
    expect((await topics.committed(`${topic}-out`))[0].map(({ value }) => value.v)).toEqual([1, 2]);
  });
});
