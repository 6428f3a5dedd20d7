/** A server in the test's process, whose queries may share, and which can be crashed and started again. */
import { rmSync } from 'node:fs';
import { onTestFinished } from 'vitest';
import { parseScript } from '../../planner/sql/statements.js';
import { decodeBody } from '../../server/embedded/ingest.js';
import { settingsFrom } from '../../server/service/options.js';
import { statusOf } from '../../server/service/query-status.js';
import { ScriptRunner } from '../../server/statements/script-runner.js';
import { Session } from '../../server/statements/session.js';
import { DiskStore } from '../../server/storage/disk-store.js';
import { openEngine, ROOT, until } from './engine.js';
import { temporaryDirectory } from './tools.js';

export function changesIn({ changes: log, frames: sent }, after = -Infinity) {
  const changes = [];
  for (let time = after; time < log.lastTime; ) {
    const { frames, through } = sent.after(time);
    for (const frame of frames) for (const change of JSON.parse(frame.toString()).changes) changes.push(change);
    time = through;
  }
  return changes;
}

export async function sharingServer(options = {}) {
  const server = await openSharingServer(options);
  onTestFinished(server.close);
  return server;
}

export async function openSharingServer(options) {
  const directory = temporaryDirectory();
  const errors = [];
  const log = { debug() {}, info() {}, warn() {}, error: ({ stack }, text) => errors.push(stack ?? text) };
  const open = async () => openEngine({ isScript: false, store: await DiskStore.open(directory), log, ...options });
  let engine = await open();
  const entry = (name) => engine.service.catalog.get(name);
  const status = (name) => statusOf(engine.service, entry(name));
  return {
    close: () => engine.close().then(() => rmSync(directory, { recursive: true })),
    errors,
    entry,
    status,
    get engine() {
      return engine;
    },
    get service() {
      return engine.service;
    },
    /** As `POST /v1/sql` does. */
    async sql(text, settings = {}, signal = new AbortController().signal) {
      const session = new Session(engine.service, { base: options.base ?? ROOT }, settingsFrom(settings));
      const results = await new ScriptRunner(engine.service).run(text, session, true, signal);
      return results.map((pieces) => JSON.parse([...pieces].join('')));
    },
    add: (name, sql, settings = {}) =>
      engine.service.turns.take(() =>
        engine.service.addQuery({ name, sql, query: parseScript(sql)[0].query, settings: settingsFrom(settings) }),
      ),
    async send(name, rows, watermark = undefined) {
      const { source, log: stream } = entry(name);
      if (rows.length > 0)
        await stream.append(await decodeBody(Buffer.from(JSON.stringify(rows)), { format: 'json' }, source));
      if (watermark !== undefined) await stream.promise(watermark);
    },
    async reach(time, names = engine.service.catalog.queries.map(({ name }) => name)) {
      for (const { result, name } of names.map(entry))
        await until(() => result.watermark >= time || result.failure, `${name} to reach ${time}`);
    },
    regroup: () => engine.service.sharer.regroup(),
    changes: (name, after = -Infinity) => changesIn(entry(name).result, after),
    /** Over every run, each counted once. */
    async total(figure) {
      const all = await Promise.all(engine.service.sharer.graphs.all.map(({ supervisor }) => supervisor.stats()));
      return all.flat().reduce((sum, { tasks }) => tasks.reduce((own, task) => own + (task[figure] ?? 0), sum), 0);
    },
    async restart({ isClean }) {
      if (isClean) await engine.service.stopQueries();
      await engine.close();
      engine = await open();
      await Promise.all(engine.service.catalog.queries.map(({ result }) => result.restored));
    },
  };
}
