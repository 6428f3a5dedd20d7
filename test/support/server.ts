/** Drives the real `weir` command, as a user would. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import WebSocket from 'ws';
import { ROOT, until } from './engine.js';

export function start(
  args,
  { env = {}, cwd = ROOT, bin = join(ROOT, 'bin/weir.js'), node = process.execPath, nodeFlags = [] } = {},
) {
  return spawn(node, [...nodeFlags, bin, ...args], { cwd, env: { ...process.env, ...env } });
}

export async function weir(args, options = {}) {
  const child = start(args, options);
  child.stdin.end(options.input);
  const [stdout, stderr, [code]] = await Promise.all([text(child.stdout), text(child.stderr), once(child, 'exit')]);
  return { code, stdout, stderr };
}

export const jsonLines = (output) =>
  output
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line));

export async function startWeir(args, options = {}) {
  const child = start([...args, '--port', options.port ?? '0'], options);
  const exited = once(child, 'exit');
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) {
    child[name].on('data', (chunk) => {
      output[name] += chunk;
    });
  }
  await until(() => output.stdout.includes('\n') || child.exitCode !== null, 'the server to start').catch((error) => {
    child.kill('SIGKILL');
    throw error;
  });
  const url = /http:\S+/.exec(output.stdout)?.[0];
  if (!url) throw new Error(output.stderr);

  async function request(method, path, body, headers = {}) {
    const isText = typeof body === 'string' || body instanceof Uint8Array;
    const type = body === undefined ? {} : { 'content-type': 'application/json' };
    const response = await fetch(url + path, {
      method,
      body: isText ? body : JSON.stringify(body),
      headers: { ...type, ...headers },
    });
    const raw = await response.text();
    return { status: response.status, raw, body: JSON.parse(raw) };
  }

  async function succeed(...call) {
    const { status, raw, body } = await request(...call);
    if (status >= 300) throw new Error(raw);
    return body;
  }

  return {
    url,
    port: new URL(url).port,
    output,
    pid: child.pid,
    request,
    /** The lines of its log. */
    log: () => jsonLines(output.stderr.replace(/^[^{].*$/gm, '')),
    metrics: async () => (await fetch(`${url}/metrics`)).text(),
    get: (path) => succeed('GET', path),
    post: (path, body, headers) => succeed('POST', path, body, headers),
    sql: async (sql) => (await succeed('POST', '/v1/sql', { sql })).results,
    query: (sql, more = {}) => succeed('POST', '/v1/queries', { sql, ...more }),
    subscribe: (id, search = '', protocols = []) =>
      subscribe(`${url.replace('http', 'ws')}/v1/queries/${id}/subscribe${search}`, protocols),
    async stop(signal = 'SIGTERM') {
      child.kill(signal);
      return (await exited)[0];
    },
  };
}

/** A plain client that keeps every frame. */
async function subscribe(url, protocols) {
  const socket = new WebSocket(url, protocols);
  const frames = [];
  socket.on('message', (data) => frames.push(JSON.parse(data.toString())));
  const closed = new Promise((resolve) => socket.on('close', resolve));
  await once(socket, 'open');
  // A server that is killed resets the connection.
  socket.on('error', () => undefined);
  const progress = () => frames.findLast(({ type, done }) => type === 'progress' || done)?.time ?? -Infinity;
  return {
    socket,
    frames,
    closed,
    progress,
    changes: () => frames.flatMap((frame) => frame.changes ?? []),
    reach: (time) =>
      until(() => progress() >= time, `progress to ${time}, after ${JSON.stringify(frames.at(-1))?.slice(0, 200)}`),
  };
}

/** Follows a query across restarts, as the contract says a client should. */
export function resumingClient(id) {
  const kept = [];
  let [after, client] = ['start', null];
  const settle = () => {
    if (client.frames.some(({ type }) => type === 'snapshot'))
      throw new Error(`${id} could not be resumed after ${after}.`);
    const progress = client.progress();
    for (const change of client.changes()) if (change.time <= progress) kept.push(change);
    if (progress > -Infinity) after = progress;
    client.socket.terminate();
    client = null;
  };
  return {
    async connect(server) {
      if (client) settle();
      client = await server.subscribe(id, `?after=${after}`);
    },
    async changesThrough(time) {
      if (!(after >= time)) await client.reach(time);
      settle();
      return kept.filter((change) => change.time <= time);
    },
  };
}

/** The rows that changes leave at an instant, as sorted JSON texts. */
export function fold(changes, instant = Infinity, rows = []) {
  const counts = new Map();
  for (const { time, diff, row } of [...rows.map((each) => ({ time: -Infinity, diff: 1, row: each })), ...changes]) {
    if (time > instant) break;
    const key = JSON.stringify(row);
    counts.set(key, (counts.get(key) ?? 0) + diff);
    if (counts.get(key) === 0) counts.delete(key);
  }
  return [...counts].flatMap(([row, count]) => Array(count).fill(row)).sort();
}
