/**
 * Pipelines of named queries on the whole service, whose readers come at random moments, between trims and crashes.
 * PIPELINE_CASES and RANDOM_SEED choose a longer or another run, and PIPELINE_CASE repeats the case with that seed.
 */

import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { JOIN_STRATEGIES, MIGRATIONS } from '../../planner/logical/settings.js';
import { loadUserModule } from '../../runtime/expr/user-functions.js';
import { trimLogs, trimResults } from '../../server/service/housekeeping.js';
import { changeQuery } from '../../server/statements/change-query.js';
import { FUNCTIONS } from '../support/engine.js';
import { linesIn } from '../support/pipelines.js';
import { seededRandom } from '../support/random.js';
import { caseCount, SEED } from '../support/sampling.js';
import { openSharingServer } from '../support/sharing.js';
import { simulatedPool } from '../support/simulated-pool.js';
import { temporaryDirectory } from '../support/tools.js';
import { HORIZON } from './evaluator.js';
import { chooser, insertStatement, randomData } from './random-data.js';
import { isDiamond, MOST_LAYERS, randomPipeline } from './random-pipelines.js';
import { ALWAYS_SPILLING, declarations, sorted } from './running.js';
import { carryOutTrial, changesOf, expectInOrderAndNetted, linesOf, PATIENCE_MILLIS, waitFor } from './timelines.js';

const CASES = caseCount('PIPELINE_CASES', 8, 48);
const functions = await loadUserModule(FUNCTIONS);

const from = (since, timeline) => timeline.map((rows, t) => (t < since ? [] : rows));
const lacksHistory = ({ warnings = [] }) => warnings.some((warning) => warning.includes('before'));

/** One case: a server, what has been created on it, and the steps that may be taken next. */
class Trial {
  /** What it went through. */
  seen = new Set();
  script = [];
  /** For each view that exists: where it began, and what it has published. */
  readers = new Map();
  sinks = [];
  answers = [];
  /** Empty but for the moment of a trim, so that no change goes before it has been collected. */
  retention = {};
  directory = temporaryDirectory();

  constructor(choose, data, views) {
    Object.assign(this, { choose, data, views });
    const used = new Set(views.flatMap(({ sources }) => sources));
    this.unsent = new Map([...used].map((name) => [name, [...data[name].rows]]));
  }

  async open(seed) {
    const { choose, data, unsent } = this;
    const [workers, spills] = [choose.between(1, 3), choose.oneIn(4)];
    this.server = await openSharingServer({
      workers,
      functionsPath: FUNCTIONS,
      shortHistory: choose.pick([0, 0, undefined]),
      resultRetention: this.retention,
      createPool: (settings, listener) => {
        this.loseWorker = () => listener.lost(choose.below(workers), 'A worker thread died.');
        const ownSettings = (worker) => (spills && worker === 1 % workers ? ALWAYS_SPILLING : {});
        return simulatedPool({ seed, functions, ownSettings })({ ...settings, spill: ALWAYS_SPILLING.spill }, listener);
      },
    });
    await this.sql(declarations(data, { used: unsent.keys(), views: [] }).join('\n'));
    if (unsent.has('t')) await this.send('t', Infinity);
  }

  async close() {
    await this.server?.close();
    rmSync(this.directory, { recursive: true });
  }

  get graphs() {
    return this.server.service.sharer.graphs;
  }

  anyView() {
    return this.choose.pick([...this.readers.keys()]);
  }

  resultOf({ name }) {
    return this.server.entry(name).result;
  }

  async sql(text) {
    this.script.push(text);
    return (await this.server.sql(text))[0];
  }

  note(text) {
    this.script.push(`-- ${text}`);
  }

  async send(name, count) {
    const rows = this.unsent.get(name).splice(0, count);
    if (rows.length > 0) await this.sql(`${insertStatement(name, rows)}`);
  }

  async pause(turns) {
    for (let turn = 0; turn < turns; turn++) await setImmediate();
  }

  /** As a subscriber would. What a replay gives again must be what was there before. */
  collect() {
    for (const [view, reader] of this.readers) {
      const { changes: log, watermark, failure } = this.resultOf(view);
      expect(failure, `${view.name}: ${failure?.message}`).toBeUndefined();
      const changes = this.server.changes(view.name, log.droppedThrough);
      const isInBoth = ({ time }) =>
        time > Math.max(log.droppedThrough, reader.after) && time < Math.min(watermark, reader.watermark);
      expect(linesOf(changes.filter(isInBoth)), `${view.name} again`).toEqual(linesOf(reader.changes.filter(isInBoth)));
      reader.changes.push(...changes.filter(({ time }) => time >= reader.watermark));
      reader.watermark = Math.max(reader.watermark, watermark);
      if (view.parents.length > 0 && this.server.entry(view.name).member.graph?.members.all.length > 1)
        this.seen.add('sharing');
    }
  }

  /** Whether the log has all its changes, or nothing can stand in the way of computing them again. */
  isSurelyWhole(view) {
    const { origin, changes } = this.resultOf(view);
    if (origin.since > -Infinity) return false;
    if (changes.droppedThrough === -Infinity) return true;
    const { parents, sources } = view;
    return (
      origin.isOneRun &&
      parents.length + sources.length === 1 &&
      sources.every((name) => this.hasAllRows(name)) &&
      parents.every((parent) => this.isSurelyWhole(parent))
    );
  }

  hasAllRows(source) {
    return this.server.entry(source).log.entries.head.firstRow === 0;
  }

  noteStart({ result, start }) {
    if (start.hasRows) this.seen.add('starting rows');
    else if (start.after > -Infinity) this.seen.add('later events');
    else if (result.changes.droppedThrough > -Infinity) this.seen.add('recomputation');
  }

  async createView(view) {
    const { name, sql, parents } = view;
    const isWhole = parents.every((parent) => this.isSurelyWhole(parent));
    const reply = await this.sql(`CREATE VIEW ${name} AS ${sql};`);
    const { member, result } = this.server.entry(name);
    const status = await this.server.status(name);
    // The status has only the latest of the instants from which it knows each parent.
    const bookmarks = member.graph.parents.all;
    const starts = new Map(bookmarks.map((bookmark) => [bookmark.result.name, bookmark.since]));
    this.note(`since ${status.since}, with ${[...starts].join(' ')}, in a graph of ${member.graph.members.all.length}`);
    expect(reply.since, name).toBe(status.since);
    if (isWhole) expect(status.since, `${name} has the whole history`).toBeUndefined();
    for (const bookmark of bookmarks) this.noteStart(bookmark);
    // One that takes over a twin's result has only the log that the twin has.
    const after = result.changes.droppedThrough;
    // One that is grafted on starts with its result at some instant. A reader of a named query must be told which.
    const graftedBy = result.origin.isOneRun ? -Infinity : result.watermark;
    if (graftedBy > -Infinity && parents.length > 0) expect(status.since, `${name} is grafted on`).toBeDefined();
    const since = status.since ?? -Infinity;
    this.readers.set(view, { since, starts, after, graftedBy, changes: [], watermark: -Infinity });
  }

  async createSink() {
    const [view, name] = [this.anyView(), `sink${this.sinks.length}`];
    const [path, isWhole] = [join(this.directory, `${name}.ndjson`), this.isSurelyWhole(view)];
    const { since } = await this.sql(
      `CREATE SINK ${name} FROM ${view.name} WITH (path = '${path}', mode = 'changes');`,
    );
    this.note(`since ${since}`);
    if (isWhole) expect(since, `${name} has the whole history`).toBeUndefined();
    this.noteStart(this.server.entry(name).sink.bookmark);
    this.sinks.push({ name, view, path, since: since ?? -Infinity });
  }

  /** Reads a view, or asks once what it asks all the time. An instant that is not yet over may still change. */
  async select() {
    const view = this.anyView();
    const isOwnText = this.choose.oneIn(2) && view.sources.every((name) => this.hasAllRows(name));
    const answer = await this.sql(isOwnText ? `${view.sql};` : `SELECT k, v, s FROM ${view.name};`);
    this.note(`at ${answer.time}, since ${answer.since}`);
    if (answer.time !== null && answer.time < this.resultOf(view).watermark)
      this.answers.push({ view, isOwnText, ...answer });
  }

  async checkpoint(areAll = false) {
    const chosen = this.graphs.all.filter(() => areAll || this.choose.oneIn(2));
    this.note(`checkpoint ${chosen.flatMap(({ members }) => members.all.map(({ result }) => result.name))}`);
    await Promise.all(chosen.map(({ supervisor }) => supervisor.checkpoint()));
  }

  /**
   * What is computed again for a reader is not stored. So the reader fails if the server crashes before its next
   * checkpoint, and by then its parent can no longer be repeated. This takes each reader past that point.
   */
  async secureRecomputed() {
    const isExposed = ({ result, savedTime }) => savedTime < result.changes.droppedThrough;
    const graphs = () => this.graphs.all.filter(({ parents }) => parents.all.some(isExposed));
    const sinks = () => this.sinks.filter(({ name }) => isExposed(this.server.entry(name).sink.bookmark));
    const isSecure = async () => {
      await Promise.all(graphs().map(({ supervisor }) => supervisor.checkpoint()));
      return graphs().length + sinks().length === 0;
    };
    for (let tries = 0; tries < 20 && !(await isSecure()); tries++) await sleep(10);
  }

  /** A source keeps its rows while a view that reads it is still to come, as that would have another meaning. */
  async trim() {
    const { choose, server, retention } = this;
    await this.pause(100);
    await this.secureRecomputed();
    // A reader holds what the older of its two checkpoints needs.
    for (let times = 0; times < 2; times++) await this.checkpoint(!choose.oneIn(6));
    this.collect();
    const views = [...this.readers.keys()].filter(() => !choose.oneIn(5));
    Object.assign(retention, choose.pick([{ bytes: 1 }, { millis: -1 }]));
    for (const view of views) this.resultOf(view).changes.trim();
    Object.assign(retention, { bytes: undefined, millis: undefined });
    await trimResults(server.service.catalog, this.graphs);
    const awaited = this.views.filter((view) => !this.readers.has(view)).flatMap(({ sources }) => sources);
    const names = [...this.unsent.keys()].filter((name) => !awaited.includes(name) && !choose.oneIn(4));
    await trimLogs({ sources: names.map(server.entry) }, this.graphs, { bytes: 1 });
    const dropped = views.map((view) => `${view.name} through ${this.resultOf(view).changes.droppedThrough}`);
    this.note(`trim ${[...dropped, ...names.filter((name) => !this.hasAllRows(name))].join(', ')}`);
  }

  async restart(isClean) {
    if (!isClean) await this.checkpoint();
    this.collect();
    this.note(isClean ? 'restart' : 'crash');
    this.seen.add(isClean ? 'a restart' : 'a crash');
    await this.server.restart({ isClean });
    if (this.choose.oneIn(2)) return;
    for (const [view, { watermark }] of this.readers) {
      const result = this.resultOf(view);
      await result.catchUp(PATIENCE_MILLIS);
      expect(result.isCatchingUp, `${view.name} is at ${result.watermark} of ${result.formerWatermark}`).toBe(false);
      expect(result.watermark, `${view.name} is back`).toBeGreaterThanOrEqual(Math.min(watermark, HORIZON));
    }
  }

  async patch() {
    const { oneIn, pick } = this.choose;
    const { name } = this.anyView();
    const options = {
      parallelism: pick([1, 2, 3]),
      batch_size: oneIn(5) ? 1 : 4096,
      join_strategy: oneIn(2) ? 'auto' : pick(JOIN_STRATEGIES),
      migration: oneIn(2) ? 'auto' : pick(MIGRATIONS),
    };
    this.note(`patch ${name} ${JSON.stringify(options)}`);
    await changeQuery(this.server.service, this.server.entry(name), options).catch((error) => {
      if (!/cannot migrate|cannot leave|No method|strategy/.test(error.message)) throw error;
    });
  }

  async disturb() {
    const noted = (text, step) => () => {
      this.note(text);
      return step();
    };
    await this.choose.pick([
      () => this.trim(),
      () => this.trim(),
      () => this.trim(),
      () => this.restart(false),
      () => this.restart(this.choose.oneIn(2)),
      () => this.createSink(),
      () => this.select(),
      () => this.patch(),
      noted('regroup', this.server.regroup),
      noted('lose a worker', this.loseWorker),
    ])();
  }

  async run() {
    const { choose, server, unsent, views } = this;
    const goOn = async () => {
      for (const name of unsent.keys()) await this.send(name, choose.below(3));
      await this.pause(choose.pick([0, 10, 100]));
    };
    for (const view of views) {
      await goOn();
      await this.createView(view);
      for (let steps = choose.below(4); steps > 0; steps--) {
        await this.disturb();
        if (choose.oneIn(2)) await goOn();
      }
    }
    for (const name of unsent.keys()) {
      await this.send(name, Infinity);
      if (name !== 't') await server.send(name, [], HORIZON + 1);
    }
    this.note('the sources reach the horizon');
    await this.disturb();
    for (const view of views) {
      const result = this.resultOf(view);
      await waitFor(
        () => result.watermark > HORIZON || result.failure,
        () => `${view.name}, at ${result.watermark}`,
      );
    }
    this.collect();
    await this.select();
    for (const { name } of this.sinks) {
      const { sink } = server.entry(name);
      await waitFor(
        () => sink.through >= HORIZON || sink.failure,
        () => `${name}, at ${sink.through}`,
      );
      expect(sink.failure, name).toBeUndefined();
    }
    if ((await server.total('spilledBytes')) > 0) this.seen.add('spilling');
  }

  /** Parents come first. So a history that a reader is evaluated over has been found to be what its parent published. */
  async check() {
    const histories = new Map();
    for (const [view, { since, starts, after, graftedBy, changes }] of this.readers) {
      const { name, isEvents, whole } = view;
      const known = (parent) => {
        const [{ timeline, firstInput }, start] = [histories.get(parent), starts.get(parent.name) ?? -Infinity];
        return { timeline: from(start, timeline), firstInput: Math.max(firstInput, start) };
      };
      const start = Math.max(since, Math.min(graftedBy, after > -Infinity ? after : (changes[0]?.time ?? Infinity)));
      const followsGraft = view.parents.some((parent) => histories.get(parent).isOfGraft);
      const { timeline, firstInput } = since === -Infinity && !followsGraft ? whole : await view.evaluate(known);
      histories.set(view, { timeline: from(start, timeline), firstInput, isOfGraft: followsGraft || start > since });
      const expected = (rows) => linesOf(changesOf(from(start, rows), isEvents).filter(({ time }) => time > after));
      const status = await this.server.status(name);
      expect(status.since ?? -Infinity, `${name} keeps its since`).toBe(since);
      expectInOrderAndNetted(changes, name);
      expect(linesOf(changes), `${name} over its parents' changes`).toEqual(expected(timeline));
      if (!lacksHistory(status) && !followsGraft)
        expect(linesOf(changes), `${name} written out`).toEqual(expected(whole.timeline));
      if (since > -Infinity) this.seen.add(lacksHistory(status) ? 'a warning' : 'a late start that lacks nothing');
      if (isDiamond(view)) this.seen.add('a diamond');
      if (view.layer === MOST_LAYERS) this.seen.add('four layers');
    }
    for (const { name, view, path, since } of this.sinks) {
      const written = linesIn(path);
      expectInOrderAndNetted(written, name);
      expect(linesOf(written), name).toEqual(
        linesOf(changesOf(from(since, histories.get(view).timeline), view.isEvents)),
      );
      this.seen.add('a sink');
    }
    for (const { view, isOwnText, ...answer } of this.answers) {
      if (isOwnText && (lacksHistory(answer) || histories.get(view).isOfGraft)) continue;
      const timeline = from(answer.since ?? 0, (isOwnText ? view.whole : histories.get(view)).timeline);
      const instant = Math.min(answer.time, HORIZON);
      const rows = view.isEvents ? timeline.slice(0, instant + 1).flat() : (timeline[instant] ?? []);
      const what = `a SELECT ${isOwnText ? 'like' : 'from'} ${view.name} at ${answer.time}`;
      expect(sorted(answer.rows), what).toEqual(sorted(rows));
      this.seen.add('a one-off read');
    }
    expect(this.server.errors).toEqual([]);
  }
}

/** Gives what the case went through. */
async function checkCase(seed) {
  const choose = chooser(seededRandom(seed));
  const data = randomData(choose);
  const trial = new Trial(choose, data, await randomPipeline(choose, data));
  return carryOutTrial(trial, seed);
}

test('each reader in a pipeline agrees with PostgreSQL over what its parents published', {
  timeout: 120_000 + 5000 * CASES,
}, async () => {
  if (process.env.PIPELINE_CASE) return void (await checkCase(Number(process.env.PIPELINE_CASE)));
  const seen = [];
  for (let number = 0; number < CASES; number++) seen.push(...(await checkCase(SEED * 1_000_003 + number)));
  for (const each of ['recomputation', 'starting rows', 'a diamond', 'four layers', 'a crash', 'sharing'])
    expect(seen.filter((other) => other === each).length, each).toBeGreaterThanOrEqual(CASES / 8);
});
