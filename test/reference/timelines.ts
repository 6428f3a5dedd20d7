/** Compares what a query has published with the reference evaluator's timelines. */
import { setImmediate } from 'node:timers/promises';
import { expect } from 'vitest';
import { HORIZON, valuesOf } from './evaluator.js';
import { sorted } from './running.js';

export const PATIENCE_MILLIS = 15_000;

/** One line for each row that comes or goes, so that neither order nor netting matters. */
export const linesOf = (changes) =>
  changes
    .filter(({ time }) => time <= HORIZON)
    .flatMap(({ time, diff, row }) =>
      Array(Math.abs(diff)).fill(
        `${String(time).padStart(2)} ${diff > 0 ? '+' : '-'} ${JSON.stringify(valuesOf(row))}`,
      ),
    )
    .sort();

export function changesOf(timeline, isEvents) {
  return timeline.flatMap((rows, time) => {
    const diffs = new Map();
    for (const row of sorted(rows)) diffs.set(row, (diffs.get(row) ?? 0) + 1);
    for (const row of sorted(isEvents ? [] : (timeline[time - 1] ?? []))) diffs.set(row, (diffs.get(row) ?? 0) - 1);
    return [...diffs].map(([row, diff]) => ({ time, diff, row: JSON.parse(row) }));
  });
}

export function expectInOrderAndNetted(changes, name) {
  const times = changes.map(({ time }) => time);
  expect(times, name).toEqual(times.toSorted((a, b) => a - b));
  expect(new Set(changes.map(({ time, row }) => JSON.stringify([time, row]))).size, name).toBe(changes.length);
}

export async function waitFor(holds, describe) {
  for (const deadline = Date.now() + PATIENCE_MILLIS; !holds(); await setImmediate())
    if (Date.now() > deadline) throw new Error(`Gave up waiting for ${describe()}`);
}

/** Gives what the trial has seen. A failure shows its script and its seed. `run` may watch over its running. */
export async function carryOutTrial(trial, seed, run = () => trial.run()) {
  try {
    await trial.open(seed);
    await run();
    await trial.check();
    return trial.seen;
  } catch (error) {
    error.message = `${trial.script.join('\n')}\n-- seed ${seed}\n${error.message}`;
    throw error;
  } finally {
    await trial.close();
  }
}
