/** What the tests of queries that read named queries have in common. */
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { open } from 'lmdb';
import { expect, onTestFinished } from 'vitest';
import { until } from './engine.js';
import { jsonLines, startWeir } from './server.js';
import { temporaryDirectory } from './tools.js';

/** Like `expect`, for a value that is on its way. */
export const eventually = (read) => expect.poll(read, { timeout: 30_000, interval: 20 });

/** For rows or changes whose order is not promised. */
export const sorted = (values) => values.map((value) => JSON.stringify(value)).sort();

/** The whole lines of a sink's file. */
export const linesIn = (path) => (existsSync(path) ? jsonLines(readFileSync(path, 'utf8').replace(/[^\n]*$/, '')) : []);

/** A query's rows, once it has published `time`. */
export async function rowsFrom(server, name, time) {
  const { rows } = await until(async () => {
    const result = await server.get(`/v1/queries/${name}/result`);
    return result.time >= time && result;
  }, `${name} to reach ${time}`);
  return rows;
}

/** Every change of a query up to `time`, as a subscriber gets them. */
export async function changesThrough(server, name, time) {
  const client = await server.subscribe(name, '?after=start');
  await client.reach(time);
  client.socket.terminate();
  if (client.frames.some(({ type }) => type === 'snapshot')) throw new Error(`${name} has lost its first changes.`);
  return client.changes().filter((change) => change.time <= time);
}

/** A server for one test, whose flags may differ at each start. Its data and its sinks' files are under `directory`. */
export function restartableServer() {
  const directory = temporaryDirectory();
  const data = join(directory, 'data');
  let server = null;
  onTestFinished(async () => {
    await server?.stop('SIGKILL');
    rmSync(directory, { recursive: true });
  });
  const start = async (...flags) => {
    server = await startWeir(['serve', '--data-dir', data, '--allow-writes', directory, ...flags]);
    return server;
  };
  return { directory, data, start };
}

/** Replaces each definition in a stopped server's data directory by what `edit` makes of it. */
export async function editDefinitions(data, edit) {
  const store = open({ path: join(data, 'weir.mdb'), encoder: { useRecords: false } });
  for (const { key, value } of [...store.getRange({ start: ['definition'], end: ['definition', Infinity] })])
    store.putSync(key, edit(value));
  await store.close();
}

/** A join with a table that changes. Run again from its sources, it would give both orders the later price. */
export const PRICED = `CREATE TABLE prices (item TEXT PRIMARY KEY, price INT);
  CREATE STREAM orders (id INT, item TEXT);
  INSERT INTO prices VALUES ('tea', 10);
  CREATE VIEW priced AS SELECT id, price FROM orders JOIN prices USING (item);`;

export const PRICED_ROWS = [
  { id: 1, price: 10 },
  { id: 2, price: 99 },
];
