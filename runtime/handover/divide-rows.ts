/**
 * Says which tasks of the new plan get the rows that one task of a join has stored.
 *
 * Other tasks may have copies of a row, and all must come to the same answer without a word between them. So where the
 * new routing leaves a choice, each row draws a *ticket* from its own values (Elseidy and others, 2014, §4.2). The old
 * choices are laid along one line and the new along another, and a row goes to the same point of the new as it had on the
 * old. A task that is to have a row and has it already keeps it. The holders take turns to send it to the others.
 */
import type { Component, ComponentInput, Routing } from '../../planner/physical/plan.js';
import { type Batch, filled } from '../batch/batch.js';
import { mix, NumberColumn, pick } from '../batch/column.js';
import { merge } from '../batch/merging.js';
import { chooserOf, classifierOf } from '../exchange/routing-table.js';
import { KeyTable } from '../state/key-table.js';
import { Ints, NONE } from '../state/vectors.js';
import { ownersOf } from './divide-state.js';

type Choices = Routing['classes'][number];

export interface Edge {
  readonly component: Component;
  readonly input: ComponentInput;
}

export interface Division {
  readonly from: Edge;
  readonly to: Edge;
  readonly task: number;
  /** Gives the rows with the new edge's columns, and keeps their starts. */
  derive(rows: Batch): Batch;
  /** Different for each swap. */
  readonly salt: number;
  /** Whether the rows must all come at one instant, to be joined again. */
  readonly isRejoined: boolean;
}

/** Who has the rows of one class that a task has, and which stretch of the line they are on. */
interface Holding {
  readonly tasks: readonly number[];
  readonly from: number;
  readonly length: number;
}

/** For each new task, its share. */
export function dividedRows(
  stored: Batch,
  { from, to, task, derive, salt, isRejoined }: Division,
): (Batch | undefined)[] {
  if (stored.size === 0) return [];
  const [time, before, tickets] = [stored.start[0], classesOf(from, stored), ticketsOf(stored, salt)];
  const holdings = before.classes.map((choices) => holdingOf(choices, task));
  // Each row's start says for now which of the stored rows it is.
  const derived = derive(
    stored.withTimes(
      new Float64Array(stored.size).map((_, row) => row),
      stored.end,
    ),
  );
  const sources = derived.start;
  const points = new Float64Array(derived.size).map((_, row) => {
    const holding = holdings[before.picked[sources[row]]];
    return holding ? holding.from + holding.length * tickets[sources[row]] : 0;
  });
  const placed = withCoordinates(derived, to.input, points);
  const slices = isRejoined ? undefined : slicesOf(to.component, placed, time);
  const after = slices ?? classesOf(to, placed);
  const byValue = to.input.retracts ? chooserOf(placed.columns, to.input.chosenBy) : undefined;
  const shares = Array.from({ length: to.component.parallelism }, (): number[] => []);
  for (let row = 0; row < placed.size; row++) {
    const holders = holdings[before.picked[sources[row]]]?.tasks;
    if (!holders || after.picked[row] === NONE) continue;
    const choices = after.classes[after.picked[row]];
    const choice = byValue ? byValue(row, choices.length) : Math.floor(points[row] * choices.length);
    let turn = 0;
    for (const target of choices[choice])
      if (task === (holders.includes(target) ? target : holders[turn++ % holders.length])) shares[target].push(row);
  }
  const timed = placed.withTimes(slices?.starts ?? filled(placed.size, time), placed.end);
  return shares.map((rows) => (rows.length > 0 ? merge([timed.gather(Int32Array.from(rows))]) : undefined));
}

function classesOf(
  { component, input }: Edge,
  { size, columns }: Batch,
): { picked: Int32Array; classes: Routing['classes'] } {
  const { routing, scheme, keys } = input;
  const all = [...Array(component.parallelism).keys()];
  const picked = new Int32Array(size);
  if (routing) {
    classifierOf(routing)?.(pick(columns, keys), picked);
    return { picked, classes: routing.classes };
  }
  if (scheme === 'hash')
    return { picked: ownersOf({}, pick(columns, keys), size, all.length), classes: all.map((task) => [[task]]) };
  // All rows enter a ring at its first task, and may be on any one.
  return { picked, classes: [scheme === 'broadcast' ? [all] : [[0]]] };
}

/** Where choices overlap, a task cannot tell who else has a row. Then some that share no choice send it, and the rest forget it. */
function holdingOf(choices: Choices, task: number): Holding | undefined {
  const own = choices.findIndex((tasks) => tasks.includes(task));
  const alone = { tasks: [task], from: 0, length: 1 };
  if (own < 0) return alone;
  if (new Set(choices.flat()).size === choices.flat().length)
    return { tasks: choices[own], from: own / choices.length, length: 1 / choices.length };
  return sendersAmong(choices)?.includes(task) ? alone : undefined;
}

/** Tasks of which each choice has exactly one. Regions have such tasks for every row that can have a match. */
function sendersAmong(choices: Choices, barred: ReadonlySet<number> = new Set()): number[] | undefined {
  if (choices.length === 0) return [];
  for (const task of choices[0].filter((each) => !barred.has(each))) {
    const served = choices.filter((tasks) => tasks.includes(task));
    const others = sendersAmong(
      choices.filter((tasks) => !served.includes(tasks)),
      new Set([...barred, ...served.flat()]),
    );
    if (others) return [task, ...others];
  }
  return undefined;
}

/** From 0 to 1. Equal rows can stand for one another, so it does not matter which of them a task counts first. */
function ticketsOf({ size, columns, end, weight }: Batch, salt: number): Float64Array {
  const values = [...columns, new NumberColumn(end), new NumberColumn(weight)];
  const seen = new KeyTable(values.map(({ storage }) => storage));
  const copies = new Ints();
  return new Float64Array(size).map((_, row) => {
    const id = seen.add(values, row);
    copies.set(id, seen.added ? 0 : copies.values[id] + 1);
    return (mix(mix(seen.hashOf(id) + salt) + copies.values[id]) >>> 0) / 2 ** 32;
  });
}

/** As the `coordinate` operator would have. */
function withCoordinates(rows: Batch, { contents, retracts }: ComponentInput, points: Float64Array): Batch {
  const side = contents?.[0].side;
  if (side === undefined) return rows;
  const byValue = chooserOf(rows.columns);
  const places = points.map((point, row) => (retracts ? byValue(row, side) : Math.floor(point * side)));
  return rows.withColumns([...rows.columns, new NumberColumn(places)]);
}

/** In a ring that is sliced by age, a row goes straight to the slice of its age, as if it had come when that began. */
function slicesOf(
  { operators: [store], parallelism }: Component,
  { size, end }: Batch,
  time: number,
): (ReturnType<typeof classesOf> & { starts: Float64Array }) | undefined {
  const slice = store.kind === 'store' ? store.slice : undefined;
  if (typeof slice !== 'number') return undefined;
  const born = end.subarray(0, size).map((each) => Math.min(time, each - slice * parallelism));
  const picked = Int32Array.from(born, (start) => Math.min(parallelism - 1, Math.floor((time - start) / slice)));
  const starts = born.map((start, row) => start + picked[row] * slice);
  return { picked, starts, classes: Array.from({ length: parallelism }, (_, task) => [[task]]) };
}
