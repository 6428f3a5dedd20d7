/**
 * Runs the real intake, clock, journal and window operator against simulated sources, under a virtual wall clock. Reads
 * are answered at once when their time has come, so a case of some minutes takes milliseconds.
 */
import { Batch } from '../../runtime/batch/batch.js';
import { NumberColumn } from '../../runtime/batch/column.js';
import { encodeState } from '../../runtime/checkpoint/encoding.js';
import { NO_NEWS } from '../../runtime/connectors/reader.js';
import { Intake } from '../../runtime/intake/intake.js';
import { createOperator } from '../../runtime/operators/create.js';
import { LogClocks } from '../../server/embedded/log-clocks.js';
import { START } from './simulated-producers.js';

const POLL_MILLIS = 1000;
/** A broker's fault is reported after this long. */
const REPORT_MILLIS = 1000;

const floats = (rows, of) => new Float64Array(rows.map(of));

/** Spreading `NO_NEWS` for each answer would take much of the simulation's time. */
function delivery(
  offsets,
  batches,
  lag,
  caughtUp,
  drained,
  { watermark, silent, live, follows, outlook },
  certain,
  patient,
) {
  const position = { offsets: new Map(offsets) };
  return {
    position,
    batches,
    lag,
    caughtUp,
    drained,
    watermark,
    silent,
    live,
    follows,
    outlook,
    certain,
    patient,
    rejects: [],
    ended: false,
  };
}

/** As `admit` gives it, with the columns ts and id. */
function batchOf(rows, start, ends) {
  const columns = [
    ({ time }) => time,
    ({ id }) => id,
    ({ time }) => time,
    ({ partition }) => partition,
    ({ offset }) => offset,
    () => 0,
  ];
  return new Batch(
    rows.length,
    floats(rows, start),
    floats(rows, ends),
    'once',
    columns.map((of) => new NumberColumn(floats(rows, of))),
  );
}

class Topic {
  constructor({ partitions, rows }, outages, choose) {
    this.logs = Array.from({ length: partitions }, (_, id) => rows.filter(({ partition }) => partition === id));
    for (const log of this.logs) for (const [offset, row] of log.entries()) row.offset = offset;
    Object.assign(this, { choose, outages: outages.filter(({ kind }) => kind === 'broker') });
  }

  /** Gives what reads on from there. Its answers are of random sizes, so that a replay has other batches. */
  open(position, openedAt) {
    const { logs, choose, outages } = this;
    const offsets = new Map(position?.offsets ?? logs.map((_, id) => [id, 0]));
    const isAtEnd = (id, now) => !(logs[id][offsets.get(id)]?.written <= now);
    let isFirst = true;
    return (now) => {
      const outage = outages.find(({ from, to }) => now >= from && now < to);
      if (outage) return { ...NO_NEWS, unheard: 'all', isOutage: now - outage.from >= REPORT_MILLIS };
      const [batches, drained] = [[], new Map()];
      for (const [id, log] of isFirst ? [] : logs.entries()) {
        const rows = log
          .slice(offsets.get(id), offsets.get(id) + choose.pick([1, 5, 100]))
          .filter(({ written }) => written <= now);
        if (rows.length > 0)
          batches.push(
            batchOf(
              rows,
              ({ time }) => time,
              ({ stamp }) => stamp,
            ),
          );
        offsets.set(id, offsets.get(id) + rows.length);
        if (isAtEnd(id, now)) drained.set(id, now);
      }
      isFirst = false;
      const caughtUp = logs.every((_, id) => isAtEnd(id, openedAt));
      return delivery(offsets, batches, logs.length - drained.size, caughtUp, drained, NO_NEWS);
    };
  }
}

/** An embedded log without its store. */
class Log {
  entries = [];

  constructor({ rows }, source) {
    Object.assign(this, { unsent: [...rows], source, clocks: new LogClocks(source, START) });
    this.stored = this.clocks.state;
  }

  write(now) {
    const { clocks, unsent, entries } = this;
    const count = unsent.findIndex(({ written }) => written > now);
    const rows = unsent.splice(0, count < 0 ? unsent.length : count);
    if (rows.length === 0) return;
    clocks.progress(now, true);
    for (const [at, row] of rows.entries()) row.offset = entries.length + at;
    const times = {
      partition: 0,
      size: rows.length,
      offsets: floats(rows, (row) => row.offset),
      times: floats(rows, (row) => row.time),
    };
    const [prompt, patient] = [false, true].map((isPatient) => clocks.stamp(times, now, isPatient));
    const progress = clocks.progress(now, false);
    entries.push(...rows.map((row, at) => Object.assign(row, { prompt: prompt[at], patient: patient[at], progress })));
    this.stored = clocks.state;
  }

  restart(now, aliveAt) {
    this.clocks = new LogClocks(this.source, now, this.stored);
    this.clocks.resume(now, aliveAt);
  }

  open(position) {
    let [offset, isFirst] = [position?.offsets.get(0) ?? 0, !position];
    return (now) => {
      const rows = isFirst ? [] : this.entries.slice(offset);
      offset += rows.length;
      if (isFirst) {
        isFirst = false;
        return delivery([[0, 0]], [], 1, false, undefined, NO_NEWS);
      }
      const [present, stored] = [this.clocks.progress(now, true), this.entries.at(-1)?.progress];
      const patient = Object.assign(present.patient, { certain: stored?.patient.watermark ?? -Infinity });
      const batches =
        rows.length > 0
          ? [
              batchOf(
                rows,
                (row) => row.prompt,
                (row) => row.patient,
              ),
            ]
          : [];
      return delivery([[0, offset]], batches, 0, true, undefined, present, stored?.watermark ?? -Infinity, patient);
    };
  }
}

/** The operators of a plan's scan up to its window, which keep no state and so serve every case. */
export function windowOf({ components: [{ operators }] }) {
  const misses = [];
  const context = { missedWindow: (_, miss) => misses.push({ ...miss, where: { component: 1 }, record: '' }) };
  const steps = operators
    .slice(0, operators.findIndex(({ kind }) => kind === 'retime') + 1)
    .map((spec) => createOperator(spec, context));
  return (batch) => ({
    inWindow: steps.reduce((rows, step) => step.accept([rows])[0], batch).size,
    misses: misses.splice(0),
  });
}

export class Simulation {
  now = START;
  /** By id, when each row that has entered the query took effect. */
  starts = new Map();
  missed = [];
  inWindow = 0;
  /** The furthest that any run has told its tasks. */
  announced = -Infinity;
  isPatient = true;
  journal = [];
  /** Decisions that are on their way to disk. */
  writes = [];
  restores = 0;

  constructor(plan, window, scenario, choose) {
    Object.assign(this, { plan, window, scenario, choose });
    this.sources = scenario.sources.map((drawn, at) =>
      scenario.isKafka ? new Topic(drawn, scenario.outages, choose) : new Log(drawn, plan.sources[at]),
    );
  }

  start() {
    const { plan, choose } = this;
    const inbox = {
      rows: 0,
      hasWork: false,
      barrier() {},
      add: (_, batch) => this.take(batch),
      announce: (_, time) => this.announce(time),
    };
    const tasks = plan.components
      .filter(({ feed }) => feed)
      .map((component) => ({ component, inbox, outbox: { unconsumed: 0 } }));
    [this.reads, this.writes, this.entered, this.misses] = [[], [], new Set(this.checkpoint?.entered), []];
    const host = {
      open: (source, _, { position }) => {
        const read = this.sources[source].open(position, this.now);
        // biome-ignore lint/suspicious/noThenProperty: a promise could not be answered within the same turn.
        return { read: () => ({ then: (take) => this.reads.push({ read, take }) }), close: async () => undefined };
      },
      record: (decisions) => this.writes.push({ decisions, due: this.now + choose.pick([0, 0, 300]) }),
      saved: (state) => {
        this.saving = encodeState(state);
      },
      missed: (rows) => this.missed.push(...rows),
      resume: (work) => work(),
    };
    const chunks = this.checkpoint?.chunks.map((chunk) => chunk.slice(0));
    this.restores += Number(chunks !== undefined);
    this.intake = new Intake(plan, tasks, { isPatient: this.isPatient }, host, {
      chunks,
      decisions: [...this.journal],
    });
    this.intake.pump();
  }

  take(batch) {
    const ids = batch.columns[1].values;
    const fresh = batch.filter((row) => !this.starts.has(ids[row]));
    for (let row = 0; row < batch.size; row++) {
      const [id, start, before] = [ids[row], batch.start[row], this.starts.get(ids[row])];
      if (this.entered.has(id)) throw new Error(`Row ${id} entered twice.`);
      if (before === undefined ? start < this.announced : start !== before)
        throw new Error(`Row ${id} took effect at ${start}, after ${before} and a watermark of ${this.announced}.`);
      this.entered.add(id);
      this.starts.set(id, start);
    }
    const { inWindow, misses } = this.window(fresh);
    this.inWindow += inWindow;
    this.misses.push(...misses);
  }

  announce(time) {
    this.announced = Math.max(this.announced, time);
  }

  flush(now) {
    while (this.writes[0]?.due <= now) {
      this.journal.push(...this.writes.shift().decisions);
      this.intake.recorded();
    }
    if (this.misses.length > 0) this.intake.identify(this.misses.splice(0));
  }

  /** Reads until every source is at its end, or if it is `cutShort`, for a few turns at most. */
  step(cutShort) {
    const { now, intake, choose } = this;
    for (const source of this.sources) source.write?.(now);
    for (let [isBehind, turns] = [true, cutShort ? choose.below(4) : Infinity]; isBehind && turns > 0; turns--) {
      isBehind = false;
      for (const { read, take } of this.reads.splice(0)) {
        const delivery = read(now);
        isBehind ||= delivery.lag > 0;
        take(delivery);
      }
      this.flush(now);
      intake.pump();
      if (choose.oneIn(40)) this.takeCheckpoint();
    }
  }

  takeCheckpoint() {
    const entered = [...this.entered];
    this.intake.cut();
    this.checkpoint = { chunks: this.saving, entered };
    this.flush(Infinity);
    this.journal = [];
  }

  /** Until it `isDone`, or the wall clock shows `until`. With `switches`, the query's patience comes and goes. */
  run(isDone, until, switches) {
    const { scenario, choose, sources } = this;
    const outages = scenario.outages.filter(({ kind }) => kind !== 'broker');
    const writes = scenario.sources.flatMap(({ rows }) => rows.map(({ written }) => written)).sort((a, b) => b - a);
    this.start();
    while (this.now < until && (writes.length > 0 || !isDone())) {
      this.step(false);
      if (switches && choose.oneIn(30)) {
        this.isPatient = !this.isPatient;
        this.intake.setPatient(this.isPatient);
      }
      while (writes.at(-1) <= this.now) writes.pop();
      // Once all is written, only the end matters.
      this.now = Math.min(this.now + (writes.length > 0 ? POLL_MILLIS : 2 * POLL_MILLIS), writes.at(-1) ?? Infinity);
      if (!(outages[0]?.from <= this.now)) continue;
      const { kind, from, to } = outages.shift();
      this.now = Math.max(this.now, to);
      for (const log of sources.filter((source) => source instanceof Log))
        if (kind === 'crash') log.restart(this.now, from - choose.below(10_000));
        else log.clocks.absent(to - from, this.now);
      if (kind !== 'crash') continue;
      this.start();
      // It may crash again in the middle of its replay.
      this.step(true);
      if (choose.oneIn(3)) this.start();
    }
  }
}
