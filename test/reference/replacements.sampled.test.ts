/**
 * Pipelines whose views are replaced while rows flow, between trims and crashes.
 *
 * A view's history is that of its old SQL before each cut and that of its new SQL from there on, each over the histories of
 * its parents. REPLACEMENT_CASES and RANDOM_SEED choose a longer or another run, and REPLACEMENT_CASE repeats one case.
 */

import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { loadUserModule } from '../../runtime/expr/user-functions.js';
import { Subscription } from '../../server/http/subscription.js';
import { trimLogs, trimResults } from '../../server/service/housekeeping.js';
import { applyScript } from '../../server/statements/apply.js';
import { FUNCTIONS } from '../support/engine.js';
import { linesIn } from '../support/pipelines.js';
import { seededRandom } from '../support/random.js';
import { caseCount, SEED } from '../support/sampling.js';
import { openSharingServer } from '../support/sharing.js';
import { simulatedPool } from '../support/simulated-pool.js';
import { temporaryDirectory } from '../support/tools.js';
import { HORIZON } from './evaluator.js';
import { chooser, insertStatement, randomData } from './random-data.js';
import { randomPipeline, relativeOf, standInFor } from './random-pipelines.js';
import { ALWAYS_SPILLING, declarations } from './running.js';
import { carryOutTrial, changesOf, expectInOrderAndNetted, linesOf, PATIENCE_MILLIS, waitFor } from './timelines.js';

const CASES = caseCount('REPLACEMENT_CASES', 6, 40);
const functions = await loadUserModule(FUNCTIONS);

function netted(changes) {
  const sums = new Map();
  for (const { time, diff, row } of changes) {
    const key = JSON.stringify([time, row]);
    sums.set(key, { time, row, diff: diff + (sums.get(key)?.diff ?? 0) });
  }
  return [...sums.values()].filter(({ diff }) => diff !== 0);
}

/** The changes that lead from each instant of the `given` to the next. */
function thinnedLike(given, changes, isEvents) {
  const timeOf = (time) => given.find((each) => each.time >= time)?.time ?? Infinity;
  return isEvents ? changes : netted(changes.map((change) => ({ ...change, time: timeOf(change.time) })));
}

/** One subscription for each life of the server, which goes on after the last progress of the one before. */
class Subscriber {
  changes = [];
  progress = -Infinity;
  /** The instants that a snapshot has passed over. */
  gaps = [];
  schemas = new Set();

  constructor(every) {
    this.every = every;
  }

  startFrom({ time, rows }) {
    const losses = this.changes.map((change) => ({ ...change, time, diff: -change.diff }));
    this.changes.push(...netted([...losses, ...rows.map((row) => ({ time, diff: 1, row }))]));
    this.gaps.push([this.progress, time]);
    this.progress = time;
  }

  connect({ result }) {
    const unconfirmed = [];
    const send = (text) => {
      const frame = JSON.parse(String(text));
      if (frame.type === 'changes') unconfirmed.push(...frame.changes);
      if (frame.type === 'schema') this.schemas.add(String(text));
      if (frame.type === 'snapshot') this.startFrom(frame);
      if (frame.type === 'error') this.error = frame;
      if (frame.type !== 'progress') return;
      this.changes.push(...unconfirmed.splice(0));
      this.progress = frame.time;
    };
    const socket = { readyState: 1, OPEN: 1, bufferedAmount: 0, send, close() {} };
    this.leave = () => Object.assign(socket, { readyState: 3, send() {} });
    void new Subscription(socket, result, () => result.failure, this.every).run(this.progress);
  }
}

class Trial {
  seen = new Set();
  script = [];
  /** For each view, the definitions that it has had. `bases` says from which of a parent's on it sees that parent. */
  eras = new Map();
  subscribers = new Map();
  /** Those that want only the net change of each period, each with its view. */
  glancers = [];
  sinks = [];
  directory = temporaryDirectory();
  /** Every row that takes effect by then has been sent, so a cut that moves time on by one makes none late. */
  now = -1;
  isTrimmed = false;

  constructor(choose, data, views) {
    Object.assign(this, { choose, data, views });
    const timed = Object.entries(data).filter(([name]) => name !== 't');
    this.streams = timed.map(([name, { rows, lateness }]) => {
      const effects = rows.map(({ ts }, at) => Math.max(ts, ...rows.slice(0, at).map((row) => row.ts - lateness)));
      return { name, rows, lateness, effects, sent: 0 };
    });
  }

  async open(seed) {
    const { choose, data, views } = this;
    const [workers, spills] = [choose.between(1, 3), choose.oneIn(4)];
    this.server = await openSharingServer({
      workers,
      functionsPath: FUNCTIONS,
      shortHistory: choose.pick([0, undefined]),
      createPool: (settings, listener) => {
        this.loseWorker = () => listener.lost(choose.below(workers), 'A worker thread died.');
        const ownSettings = (worker) => (spills && worker === 1 % workers ? ALWAYS_SPILLING : {});
        return simulatedPool({ seed, functions, ownSettings })({ ...settings, spill: ALWAYS_SPILLING.spill }, listener);
      },
    });
    await this.sql(declarations(data, { used: Object.keys(data), views: [] }).join('\n'));
    if (data.t.rows.length > 0) await this.sql(insertStatement('t', data.t.rows));
    await this.sql(views.map(({ name, sql }) => `CREATE VIEW ${name} AS ${sql};`).join('\n'));
    for (const view of views) {
      this.eras.set(view, [{ query: view, from: -Infinity, bases: new Map() }]);
      this.subscribers.set(view, new Subscriber());
      this.glancers.push([view, new Subscriber(1 + ((seed + this.glancers.length) % 60))]);
      if (!choose.oneIn(3)) continue;
      const every = (seed + this.sinks.length) % 2 ? `, every = '${1 + (seed % 40)}ms'` : '';
      const [name, path] = [`${view.name}_out`, join(this.directory, `${view.name}.ndjson`)];
      await this.sql(`CREATE SINK ${name} FROM ${view.name} WITH (path = '${path}'${every});`);
      this.sinks.push({ name, view, path, every });
    }
    this.connect();
  }

  async close() {
    for (const [, subscriber] of this.followers) subscriber.leave?.();
    await this.server?.close();
    rmSync(this.directory, { recursive: true });
  }

  connect() {
    for (const [view, subscriber] of this.followers) subscriber.connect(this.server.entry(view.name));
  }

  sql(text) {
    this.script.push(text);
    return this.server.sql(text);
  }

  note(text) {
    this.script.push(`-- ${text}`);
  }

  get followers() {
    return [...this.subscribers, ...this.glancers];
  }

  get graphs() {
    return this.server.service.sharer.graphs;
  }

  /** Rows come before watermarks, so that no stream is at an instant of which it has yet to get rows. */
  async advance(by) {
    const ends = new Map();
    for (let time = this.now + by; time > this.now; ) {
      this.now = time;
      for (const stream of this.streams) {
        const { rows, lateness, effects } = stream;
        ends.set(stream, 1 + effects.findLastIndex((effect) => effect <= this.now));
        time = Math.max(time, ...rows.slice(0, ends.get(stream)).map(({ ts }) => ts - lateness));
      }
    }
    for (const [stream, end] of ends) {
      const rows = stream.rows.slice(stream.sent, end);
      stream.sent = end;
      if (rows.length > 0) await this.sql(insertStatement(stream.name, rows));
    }
    for (const { name } of this.streams) await this.server.send(name, [], this.now);
    this.note(`watermark ${this.now}`);
  }

  async pause(turns) {
    for (let turn = 0; turn < turns; turn++) await setImmediate();
  }

  async trim() {
    await this.pause(100);
    for (let times = 0; times < 2; times++)
      await Promise.all(this.graphs.all.map(({ supervisor }) => supervisor.checkpoint()));
    await trimResults(this.server.service.catalog, this.graphs);
    const sources = this.streams.filter(() => !this.choose.oneIn(4)).map(({ name }) => this.server.entry(name));
    await trimLogs({ sources }, this.graphs, { bytes: 1 });
    this.isTrimmed = true;
    this.note(`trim ${sources.map(({ name, log }) => `${name} ${log.entries.head.firstRow}`)}`);
  }

  async restart(isClean) {
    this.note(isClean ? 'restart' : 'crash');
    for (const [, subscriber] of this.followers) subscriber.leave();
    await this.server.restart({ isClean });
    this.connect();
  }

  async crashAfterSavepoints() {
    const saved = await Promise.all(this.graphs.all.map(({ supervisor }) => supervisor.savepoint()));
    this.note(`savepoints ${saved}`);
    if (saved.includes(true)) this.seen.add('a savepoint');
    await this.restart(false);
  }

  async pauseOne() {
    const { name } = this.choose.pick(this.views);
    const isPaused = await this.sql(`ALTER QUERY ${name} PAUSE;`).catch((error) => {
      if (!/cannot leave|cannot come to a checkpoint/.test(error.message)) throw error;
    });
    await this.advance(1);
    if (this.choose.oneIn(2)) await this.restart(false);
    if (isPaused) await this.sql(`ALTER QUERY ${name} RESUME;`);
  }

  async renameOne() {
    const { name } = this.choose.pick([...this.views, ...this.streams]);
    await this.sql(`ALTER VIEW ${name} RENAME TO elsewhere;`).then(
      () => this.sql(`ALTER VIEW elsewhere RENAME TO ${name};`),
      (error) => expect(error.code).toBe('ambiguous_name'),
    );
  }

  /** The same query on other tasks, one with a step more or less, or quite another. */
  async successorOf(view) {
    const { choose, data, views } = this;
    const { query } = this.eras.get(view).at(-1);
    const kind = choose.pick(['same', 'relative', 'relative', 'first', 'other', 'other']);
    if (kind === 'other') return (await standInFor(choose, data, view, views.slice(0, views.indexOf(view)))) ?? query;
    return kind === 'same'
      ? query
      : kind === 'first'
        ? view
        : relativeOf({ ...choose, oneIn: () => false }, choose.pick([query, view]), true);
  }

  async replace() {
    const { choose, server } = this;
    const timed = this.views.filter(({ timeless }) => !timeless);
    const chosen = new Map();
    for (let count = timed.length > 0 ? choose.pick([1, 1, 2, 3]) : 0; count > 0; count--) {
      const view = choose.pick(timed);
      chosen.set(view, await this.successorOf(view));
    }
    const text = [...chosen]
      .map(
        ([{ name }, { sql }]) =>
          `SET parallelism = ${choose.pick(["'auto'", "'auto'", 1, 2, 3])}; CREATE VIEW ${name} AS ${sql};`,
      )
      .join('\n');
    // After a crash there is no word of how it came by its state, on which it depends what it has seen of its parents.
    const crashes = choose.oneIn(4) && [...this.eras.values()].every((eras) => eras.at(-1).bases.size === 0);
    await this.advance(2);
    this.script.push(`-- apply\n${text}`);
    const applying = applyScript(server.service, text, { files: { base: '.' } }).catch((error) => ({ error }));
    for (let steps = choose.below(3); steps > 0; steps--)
      await this.pause(choose.pick([0, 30, 300])).then(() => this.advance(1));
    if (crashes)
      await Promise.race([applying, sleep(choose.pick([0, 20, 60, 110, 130, 160]))]).then(() => this.restart(false));
    const { changes = [], error } = await applying;
    this.note(
      error ? error.message : changes.map(({ name, action, detail }) => `${action} ${name}: ${detail}`).join('\n-- '),
    );
    if (error && !crashes) this.expectRefusal(error);
    const replaced = this.noteCuts(chosen, changes);
    if (crashes) this.seen.add(replaced.length > 0 ? 'a crash after a cut' : 'a crash before a cut');
    const isApplied = [...chosen].map(([{ name }, { sql }]) => this.server.entry(name).sql.endsWith(` AS ${sql}`));
    if (replaced.length > 0 || !error) expect(isApplied).not.toContain(false);
    await this.advance(1);
  }

  expectRefusal(error) {
    const isRetyped = error.code === 'in_use' && error.message.includes('another type');
    const isMismatch = ['type_mismatch', 'invalid_query'].includes(error.code) && /^view\d+: /.test(error.message);
    if (error.code === 'cannot_rebuild' && this.isTrimmed) this.seen.add('a refusal');
    else if (!isRetyped && !isMismatch) throw error;
  }

  /** Some may have been replaced that the script does not name. */
  noteCuts(chosen, changes) {
    const replaced = this.views.filter(
      (view) => this.server.entry(view.name).definition.replaced?.home !== this.eras.get(view).at(-1).home,
    );
    for (const view of replaced) {
      const [eras, { home, at = -Infinity }] = [this.eras.get(view), this.server.entry(view.name).definition.replaced];
      const [before, { action }] = [eras.at(-1), changes.find(({ name }) => name === view.name) ?? {}];
      const query = chosen.get(view) ?? before.query;
      const joint = query.parents.filter((parent) => replaced.includes(parent));
      const bases =
        action === 'replace'
          ? before.bases
          : new Map(joint.map((parent) => [parent, this.eras.get(parent).length - 1]));
      eras.push({ query, from: at, home, bases });
      this.note(`${view.name} is cut at ${at}`);
      if (action)
        this.seen.add(action === 'replace' ? `from state${this.isTrimmed ? ', after a trim' : ''}` : 'from sources');
      if (joint.length > 0) this.seen.add('together with a parent');
      if (this.views.some((other) => this.eras.get(other).at(-1).query.parents.includes(view)))
        this.seen.add('under a reader');
    }
    return replaced;
  }

  async run() {
    const { choose, server } = this;
    const noted = (text, step) => () => {
      this.note(text);
      return step();
    };
    await this.advance(choose.pick([0, 3, 8]));
    while (this.now < HORIZON - 20) {
      await choose.pick([
        ...Array(6).fill(() => this.replace()),
        () => this.trim(),
        () => this.restart(choose.oneIn(3)),
        () => this.crashAfterSavepoints(),
        () => this.pauseOne(),
        () => this.renameOne(),
        noted('regroup', server.regroup),
        noted('lose a worker', () => this.loseWorker()),
      ])();
      await this.advance(choose.below(2));
    }
    await this.advance(Math.max(1, HORIZON + 1 - this.now));
    await this.advance(200);
    for (const [{ name }, subscriber] of this.followers) {
      await waitFor(
        () => subscriber.progress >= HORIZON || subscriber.error,
        () => `${name}, at ${subscriber.progress}`,
      );
      expect(subscriber.error, name).toBeUndefined();
    }
    for (const { name } of this.sinks) {
      const { sink } = server.entry(name);
      await waitFor(
        () => sink.through >= HORIZON || sink.failure,
        () => `${name}, at ${sink.through}`,
      );
    }
  }

  /** Says where each view is, once the script has stood still for too long. */
  async stall() {
    for (let length = -1; length < this.script.length; await sleep(PATIENCE_MILLIS, undefined, { ref: false }))
      length = this.script.length;
    const statuses = await Promise.all(this.views.map(({ name }) => this.server.status(name)));
    throw new Error(
      statuses
        .map(
          ({ name, watermark, message, replacement }) =>
            `${name} at ${watermark}: ${message} ${replacement?.watermark}`,
        )
        .join('\n'),
    );
  }

  async check() {
    const wholes = new Map();
    const historyOf = (view, base = 0) => {
      const [eras, own] = [this.eras.get(view), wholes.get(view)];
      const eraAt = (time) =>
        Math.max(
          base,
          eras.findLastIndex(({ from }) => from <= time),
        );
      const firstInputs = own.map(({ firstInput }, at) => {
        const time = at > base ? Math.max(firstInput, eras[at].from) : firstInput;
        return at < base || eras[at + 1]?.from <= time ? Infinity : time;
      });
      return {
        timeline: own[0].timeline.map((_, time) => own[eraAt(time)].timeline[time]),
        firstInput: Math.min(...firstInputs),
      };
    };
    for (const view of this.views) {
      const own = [];
      for (const { query, bases } of this.eras.get(view))
        own.push(await query.evaluate((parent) => historyOf(parent, bases.get(parent))));
      wholes.set(view, own);
      const [{ timeline }, { changes, gaps, schemas }] = [historyOf(view), this.subscribers.get(view)];
      const shown = timeline.map((rows, time) => {
        const [before] = gaps.find(([from, to]) => from < time && time < to) ?? [];
        return before === undefined ? rows : (timeline[before] ?? []);
      });
      if (schemas.size === 1) expect(gaps, `${view.name} has kept its columns`).toEqual([]);
      expectInOrderAndNetted(changes, view.name);
      expect(linesOf(changes), view.name).toEqual(linesOf(changesOf(shown, view.isEvents)));
      const all = changesOf(timeline, view.isEvents);
      const [, { changes: glanced }] = this.glancers.find(([each]) => each === view);
      expectInOrderAndNetted(glanced, view.name);
      expect(linesOf(glanced), `${view.name} by periods`).toEqual(linesOf(thinnedLike(glanced, all, view.isEvents)));
      for (const { name, path, every } of this.sinks.filter((sink) => sink.view === view)) {
        // Where a column gets another type, every row is written again.
        const written = schemas.size > 1 ? netted(linesIn(path)) : linesIn(path);
        expect(linesOf(written), name).toEqual(linesOf(every ? thinnedLike(written, all, view.isEvents) : all));
      }
    }
    expect(this.server.errors).toEqual([]);
  }
}

async function checkCase(seed) {
  const choose = chooser(seededRandom(seed));
  const data = randomData(choose);
  const trial = new Trial(choose, data, await randomPipeline(choose, data));
  return carryOutTrial(trial, seed, () => Promise.race([trial.run(), trial.stall()]));
}

test('each view gives its old SQL before a cut and its new SQL after, to subscribers, sinks and other views', {
  timeout: 120_000 + 10_000 * CASES,
}, async () => {
  if (process.env.REPLACEMENT_CASE) return void (await checkCase(Number(process.env.REPLACEMENT_CASE)));
  const seen = [];
  for (let number = 0; number < CASES; number++) seen.push(...(await checkCase(SEED * 1_000_003 + number)));
  const wanted = [
    'from state',
    'from state, after a trim',
    'from sources',
    'under a reader',
    'together with a parent',
    'a refusal',
    'a savepoint',
    'a crash before a cut',
    'a crash after a cut',
  ];
  for (const each of wanted)
    expect(seen.filter((other) => other === each).length, each).toBeGreaterThanOrEqual(Math.floor(CASES / 12));
});
