/** Runs SQL on the real engine, inside the test's process. */

import { resolve } from 'node:path';
import { parseScript } from '../../planner/sql/statements.js';
import { tuneV8 } from '../../runtime/workers/v8-flags.js';
import { Adapter } from '../../server/adaptation/adapter.js';
import { optionsFor } from '../../server/cli/run.js';
import { CurrentResult } from '../../server/results/current-result.js';
import { RowEncoder } from '../../server/results/row-encoder.js';
import { shownChanges } from '../../server/results/shown-changes.js';
import { QueryRun } from '../../server/runs/query-run.js';
import { settingsFrom } from '../../server/service/options.js';
import { queryStatus } from '../../server/service/query-status.js';
import { Service } from '../../server/service/service.js';
import { Session } from '../../server/statements/session.js';
import { MemoryStore } from '../../server/storage/store.js';
import { locatingErrors } from '../../server/weir-error.js';

// Tests and benchmarks run the engine as the command does.
tuneV8();

export const ROOT = resolve(import.meta.dirname, '../..');
export const SHARED_DATA = resolve(ROOT, '../shared/data');
export const FUNCTIONS = resolve(ROOT, 'examples/functions.js');

export async function openEngine(options = {}) {
  const service = await Service.open({
    workers: 2,
    brokers: [],
    memoryLimit: 2 ** 32,
    store: new MemoryStore(),
    isScript: true,
    ...options,
  });
  const session = new Session(service, { base: options.base ?? ROOT }, settingsFrom());

  const execute = (sql) =>
    locatingErrors(sql, async () => {
      const results = [];
      for (const statement of parseScript(sql)) results.push(await session.run(statement));
      return results;
    });

  const plan = (sql, settings = {}) =>
    locatingErrors(
      sql,
      async () =>
        (
          await service.plan({
            syntax: parseScript(sql)[0].query,
            settings: settingsFrom({ ...session.settings, ...settings }),
          })
        ).plan,
    );

  /** `changes` and `rows()` are JSON text, as users get them. */
  function start(physical, runOptions) {
    const encoder = new RowEncoder(physical.columns);
    const result = new CurrentResult(physical, Infinity);
    const changes = [];
    const run = new QueryRun(service, physical, runOptions, {
      rows: (batch) => {
        result.apply(batch);
        for (const change of encoder.changes(shownChanges(physical, batch))) changes.push(change);
      },
    });
    const query = {
      plan: physical,
      run,
      changes,
      rows: () => [...encoder.rows(result.rows())].flat(),
      status: () => queryStatus({ id: 'test', name: 'test', sql: '' }, physical, run),
      finished: async () => {
        await run.ended;
        if (run.failure) throw new Error(run.failure.message);
        return query;
      },
    };
    return query;
  }

  /** Reads what the sources hold now as if they then ended: to the end of time, or to the instant `at`. */
  async function query(sql, { at, settings } = {}) {
    const physical = await plan(sql, settings);
    return start(physical, { ...optionsFor(physical, at), bounded: true }).finished();
  }

  /** Runs a plan to the end of its inputs, keeping only its status. It gives up after `millis`, and adapts if it has its `sql`. */
  async function measure(physical, millis = 2 ** 30, { sql = '', settings = {}, onRows = () => {} } = {}) {
    const run = new QueryRun(service, physical, { bounded: true }, { rows: () => void onRows() });
    const subject = sql && { syntax: parseScript(sql)[0].query, settings: settingsFrom(settings), revision: 0 };
    if (subject) Object.assign(run, { history: new Adapter(service, run, subject).history });
    const timer = setTimeout(() => run.stop({ code: 'enough', message: '' }), millis);
    await run.ended;
    clearTimeout(timer);
    if (run.failure && run.failure.code !== 'enough') throw new Error(run.failure.message);
    return queryStatus({ id: 'test', name: 'test', sql: '' }, physical, run);
  }

  const rows = async (sql, options = {}) =>
    (await query(sql, { at: 'end', ...options })).rows().map((row) => JSON.parse(row));
  const seal = () => Promise.all(service.catalog.sources.map(({ log }) => log?.seal()));
  return { service, session, execute, plan, start, query, measure, rows, seal, close: () => service.close() };
}

export async function until(condition, what = 'a condition') {
  for (let tries = 0; tries < 3000; tries++) {
    const value = await condition();
    if (value) return value;
    await new Promise((done) => setTimeout(done, 20));
  }
  throw new Error(`Gave up waiting for ${what}.`);
}
