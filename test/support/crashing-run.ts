import { Adapter } from '../../server/adaptation/adapter.js';
import { Listeners } from '../../server/graphs/listeners.js';
import { RowEncoder } from '../../server/results/row-encoder.js';
import { shownChanges } from '../../server/results/shown-changes.js';
import { QueryRun } from '../../server/runs/query-run.js';

const MOST_CRASHES = 6;

/**
 * Runs a plan, and at random turns takes a checkpoint, or throws the run away and goes on from the last one. `replays`
 * pairs what each new run gave again with what had been given before. With a `subject`, it follows the changes made to that.
 * With `shared`, that plan runs instead, and the changes are those at its `place`.
 */
export function crashingRun(service, plan, options, random, subject = undefined, shared = undefined) {
  const encoder = new RowEncoder(plan.columns);
  const [changes, replays] = [[], []];
  const histories = [];
  let [adapter, watermark] = [null, -Infinity];
  let saved = { plan: shared?.plan ?? plan, parts: new Map(), decisions: [], changes: 0 };
  let [run, decisions, given, isSaving, crashes, restores] = [null, [], 0, false, 0, 0];

  function start() {
    const parts = new Map([...saved.parts].map(([part, chunks]) => [part, chunks.map((chunk) => chunk.slice(0))]));
    watermark = saved.through ?? -Infinity;
    [decisions, given] = [[...saved.decisions], saved.changes];
    const take = (batch) => {
      const fresh = shownChanges(plan, batch.slice(batch.countThrough(watermark - 1), batch.size));
      watermark = Math.max(watermark, batch.lastStart + 1);
      for (const change of encoder.changes(fresh))
        if (given++ < changes.length) replays.push([change, changes[given - 1]]);
        else changes.push(change);
    };
    const listeners = new Listeners();
    listeners.add({ place: shared?.place ?? { output: 0 }, take, advance() {} });
    const rows = (batch, output) => listeners.deal(output, batch, -Infinity);
    const record = async (made) => {
      for (const list of new Set([decisions, saved.decisions])) list.push(...made);
    };
    run = new QueryRun(service, saved.plan, options, { rows }, { parts, decisions: [...decisions], record });
    run.watermark = saved.watermark ?? -Infinity;
    adapter = subject && new Adapter(service, run, subject);
    if (adapter) histories.push(adapter.history);
  }

  function checkpoint() {
    isSaving = true;
    run.checkpoint({
      cut: () => {
        decisions = [];
      },
      done: (parts, problem) => {
        if (problem) throw new Error(problem);
        const through = Math.max(watermark, run.watermark);
        if (parts) saved = { plan: run.plan, parts, decisions, changes: given, watermark: run.watermark, through };
        isSaving = false;
      },
    });
  }

  start();
  return {
    plan: saved.plan,
    changes,
    replays,
    get run() {
      return run;
    },
    get adapter() {
      return adapter;
    },
    adaptations: () => histories.flatMap(({ entries }) => entries),
    /** How often it went on from a checkpoint, rather than from the beginning. */
    get restores() {
      return restores;
    },
    turn(oneIn) {
      if (run.isOver || random(oneIn) > 0) return;
      if (!isSaving && (saved.parts.size === 0 || random(2) === 0)) checkpoint();
      else if ((saved.parts.size > 0 || random(20) === 0) && crashes++ < MOST_CRASHES) {
        run.stop({ code: 'crash', message: '' });
        restores += Number(saved.parts.size > 0);
        start();
      }
    },
    async finished() {
      while (!run.isOver) await run.ended;
      if (run.failure) throw new Error(run.failure.message);
      if (given !== changes.length) throw new Error('The replay gave fewer changes than the run before it.');
    },
  };
}
