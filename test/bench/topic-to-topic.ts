/**
 * Nexmark from Kafka topics to a keyed topic, exactly once and with checkpoints: the real `weir serve` beside Flink.
 *
 * A run lasts from the job's submission to a running engine until its last result is committed. Flink reads to the end
 * of its input and then closes its windows, but a server's input has no end. So each partition ends with a closing
 * event of the next day, which carries both engines' watermarks past every real event without any idle timeout. What
 * the closing events themselves give has a key of its own, and is neither awaited nor compared.
 *
 * BENCH_NODE_FLAGS is given to the server's Node.js, as in `--cpu-prof --cpu-prof-dir=profiles`.
 */
import { readFileSync, rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import { isDeepStrictEqual } from 'node:util';
import { shownChanges } from '../../server/results/shown-changes.js';
import { QueryRun } from '../../server/runs/query-run.js';
import { FUNCTIONS } from '../support/engine.js';
import { comparable, inAnyOrder } from '../support/postgres.js';
import { jsonLines, startWeir } from '../support/server.js';
import { temporaryDirectory } from '../support/tools.js';
import { FLINK_VERSION, runFlink } from './flink.js';
import { nexmarkInput } from './inputs.js';
import { medianRun, printHeader, printRatios, printRow, speedCells, speedHeadings } from './report.js';
import { nexmark } from './suites.js';
import { createTopic, deleteTopics, inKafka, topicTool } from './topics.js';
import { engineFor, streamsOf } from './weir.js';

const KEYS = { q3: 'id', q8: 'id' };
const QUERIES = nexmark(['q0', 'q1', 'q2', 'q3', 'q5', 'q7', 'q8', 'q14', 'q21', 'q22']).map((query) => ({
  ...query,
  key: KEYS[query.name] ?? 'auction',
}));

const CHECKED_EVENTS = 20_000;
/** Asking for the status costs the server, so the pauses grow with the run. They add at most this share to its time. */
const POLL_SHARE = 0.02;
const LONGEST_STALL_MILLIS = 60_000;
const TICKS_PER_SECOND = 100;

const CLOSING_KEY = -1;
const NEXT_DAY = '2025-01-02 07:00:00.000';
const CLOSING_EVENTS = {
  person: { id: CLOSING_KEY, dateTime: NEXT_DAY },
  auction: { id: CLOSING_KEY, dateTime: NEXT_DAY },
  bid: { auction: CLOSING_KEY, bidder: 0, price: 0, channel: '', url: '', extra: '', dateTime: NEXT_DAY },
};

const FLINK_SINK = {
  connector: 'kafka',
  'key.format': 'json',
  'value.format': 'json',
  'value.json.timestamp-format.standard': 'ISO-8601',
  'value.json.encode.decimal-as-plain-number': true,
  'sink.delivery-guarantee': 'exactly-once',
  'properties.transaction.timeout.ms': 600_000,
  'properties.batch.size': 512 * 1024,
  'properties.linger.ms': 50,
  'properties.buffer.memory': 128 * 2 ** 20,
  'properties.send.buffer.bytes': -1,
  'properties.compression.type': 'none',
};

let topicsMade = 0;

async function freshTopics(count, { brokers, cores }) {
  const topics = Array.from({ length: count }, () => `results-${topicsMade++}`);
  for (const topic of topics) await createTopic(brokers, topic, cores);
  return topics;
}

/**
 * As the files give them, so that they owe nothing to the Kafka reader or the sink. Equal rows of one instant are one
 * change, which is what a sink's status counts, but a record each.
 */
async function expectedCounts({ sql }, input) {
  const engine = await engineFor({ ...input, kafka: undefined });
  const plan = await engine.plan(sql);
  const counts = { changes: 0, records: 0 };
  const rows = (batch) => {
    const { size, weight } = shownChanges(plan, batch);
    counts.changes += size;
    for (let row = 0; row < size; row++) counts.records += weight[row];
  };
  const run = new QueryRun(engine.service, plan, { bounded: true }, { rows });
  await run.ended;
  await engine.close();
  if (run.failure) throw new Error(run.failure.message);
  return counts;
}

function cpuSecondsOf(pid) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ');
  return (Number(fields[11]) + Number(fields[12])) / TICKS_PER_SECOND;
}

const peakBytesOf = (pid) => 1024 * Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]);

async function untilWritten(server, count) {
  const began = performance.now();
  for (let [written, changedAt] = [0, began]; ; await sleep(Math.max(20, POLL_SHARE * (performance.now() - began)))) {
    const { status, message, sink } = await server.get('/v1/queries/results_out');
    if (sink.written >= count) return;
    if (sink.written > written) [written, changedAt] = [sink.written, performance.now()];
    if (status === 'failed' || performance.now() - changedAt > LONGEST_STALL_MILLIS)
      throw new Error(`Weir wrote ${written} of ${count} changes. ${message}`);
  }
}

/** One server, which runs the query once into each topic. */
async function onWeir({ sql, key }, input, topics, { changes }, { brokers, cores }) {
  const directory = temporaryDirectory();
  const flags = ['--data-dir', directory, '--brokers', brokers, '--workers', `${cores}`, '--functions', FUNCTIONS];
  const server = await startWeir(['serve', ...flags], { nodeFlags: process.env.BENCH_NODE_FLAGS?.match(/\S+/g) ?? [] });
  try {
    await server.sql(streamsOf(input));
    const runs = [];
    for (const topic of topics) {
      const [began, cpuBefore] = [performance.now(), cpuSecondsOf(server.pid)];
      await server.sql(
        `CREATE SINK results_out FROM (${sql}) WITH (topic = '${topic}', mode = 'rows', key = '${key}')`,
      );
      await untilWritten(server, changes);
      runs.push({ seconds: (performance.now() - began) / 1000, cpuSeconds: cpuSecondsOf(server.pid) - cpuBefore });
      await server.sql('DROP SINK results_out');
    }
    return { runs, peakBytes: peakBytesOf(server.pid) };
  } finally {
    await server.stop();
    rmSync(directory, { recursive: true });
  }
}

/** One JVM, which runs each query once into each of its topics. */
async function onFlink(queriesWithTopics, input, { brokers, cores }) {
  const directory = temporaryDirectory();
  const settings = {
    'execution.checkpointing.interval': '10 s',
    'execution.checkpointing.dir': pathToFileURL(directory).href,
  };
  const pairs = queriesWithTopics.map(([query, topics]) => {
    const sinks = topics.map((topic) => ({
      ...FLINK_SINK,
      topic,
      'key.fields': query.key,
      'properties.bootstrap.servers': brokers,
      'sink.transactional-id-prefix': topic,
    }));
    return [{ ...query, settings, sinks }, input];
  });
  return runFlink(pairs, cores).finally(() => rmSync(directory, { recursive: true }));
}

/** Throws unless both engines commit the same records to the same partitions. */
async function checkAgreement(queries, options) {
  const { brokers, cores } = options;
  const input = await inKafka(await nexmarkInput(CHECKED_EVENTS, true), brokers, cores, CLOSING_EVENTS);
  const [own, theirs] = [await freshTopics(queries.length, options), await freshTopics(queries.length, options)];
  for (const [index, query] of queries.entries())
    await onWeir(query, input, [own[index]], await expectedCounts(query, input), options);
  const queriesWithTopics = queries.map((query, index) => [query, [theirs[index]]]);
  await onFlink(queriesWithTopics, input, options);
  const records = jsonLines(topicTool('print', brokers, ...own, ...theirs));
  for (const [index, { name, key }] of queries.entries()) {
    const both = [own[index], theirs[index]].map((topic) =>
      inAnyOrder(
        records
          .filter(([from, , keyed]) => from === topic && keyed[key] !== CLOSING_KEY)
          .map(([, partition, keyed, row]) => [partition, keyed, Object.keys(row), comparable(row)]),
      ),
    );
    if (!isDeepStrictEqual(...both)) throw new Error(`The engines' topics differ for ${name}.`);
    if (both[0].length === 0) throw new Error(`${name} has no results to compare.`);
  }
  await deleteTopics(brokers, [...own, ...theirs]);
}

/** Gives `run` a fresh topic for each run, and has Java's consumer count what the last one committed. */
async function timed(engine, { name, key }, { records }, options, run) {
  const topics = await freshTopics(options.runs, options);
  const result = await run(topics);
  const committed = Number(topicTool('count', options.brokers, topics.at(-1), JSON.stringify({ [key]: CLOSING_KEY })));
  if (committed !== records)
    throw new Error(`${engine} committed ${committed} results of ${name}, and not ${records}.`);
  await deleteTopics(options.brokers, topics);
  return result;
}

export async function measureTopics(options) {
  const { events, runs, cores, brokers, only, rival } = options;
  const queries = QUERIES.filter(({ name }) => only?.includes(name) ?? true);
  if (queries.length === 0) return;
  const hasRival = rival?.isFlink;
  if (hasRival) await checkAgreement(queries, options);
  const input = await inKafka(await nexmarkInput(events, false), brokers, cores, CLOSING_EVENTS);
  printHeader(
    `Nexmark from topic to topic: ${events.toLocaleString('en-US')} events, ${cores} cores, median of ${runs}.`,
    'Query',
    'Results',
    ...speedHeadings('Weir'),
    ...(hasRival ? [...speedHeadings(`Flink ${FLINK_VERSION}`), 'Ratio'] : []),
  );
  const [ratios, memoryShares] = [[], []];
  for (const query of queries) {
    const counts = await expectedCounts(query, input);
    if (counts.records === 0) {
      printRow(query.name, 'none, from so few events');
      continue;
    }
    const own = await timed('Weir', query, counts, options, (topics) => onWeir(query, input, topics, counts, options));
    const cells = [query.name, counts.records.toLocaleString('en-US'), ...speedCells(own, events)];
    if (hasRival) {
      const [theirs] = await timed('Flink', query, counts, options, (topics) =>
        onFlink([[query, topics]], input, options),
      );
      ratios.push(medianRun(theirs).seconds / medianRun(own).seconds);
      memoryShares.push(own.peakBytes / theirs.peakBytes);
      cells.push(...speedCells(theirs, events), ratios.at(-1).toFixed(2));
    }
    printRow(...cells);
  }
  printRatios(ratios, memoryShares);
}
