/** Runs a `Routing`: the one router behind every join scheme that is more than a hash or a broadcast. */
import type { ComponentInput, Routing } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import { type Column, mix, type NumberColumn, newColumn, pick } from '../batch/column.js';
import { rowCode } from '../batch/row-code.js';
import { KeyTable } from '../state/key-table.js';
import { NONE } from '../state/vectors.js';

type Classifier<Kind> = Extract<Routing['by'], { kind: Kind }>;

/** Writes each row's class, or NONE for a row that can match nothing. */
type Classify = (keys: readonly Column[], classes: Int32Array) => void;

/** By the high bits, because each task's own hash tables use the low ones. */
export function scaledHash(hash: number, count: number): number {
  return ((hash >>> 16) * count) >>> 16;
}

/** Among rows that may be taken back, which of so many choices one takes. */
export function chooserOf(all: readonly Column[], chosenBy = all.length): (row: number, choices: number) => number {
  const columns = all.slice(0, chosenBy);
  const code = rowCode(columns.map(({ storage }) => storage));
  return (row, choices) => scaledHash(mix(code.hash(columns, row) + 1), choices);
}

export function tableRouter(
  { by, classes }: Routing,
  { keys, retracts, chosenBy }: ComponentInput,
  tasks: number,
): (batch: Batch) => (Batch | undefined)[] {
  const classify = classifierOf({ by, classes });
  const choices = classes.flat().map((each) => Int32Array.from(each));
  const widths = Int32Array.from(classes, ({ length }) => length);
  const firsts = new Int32Array(classes.length);
  for (let each = 1; each < classes.length; each++) firsts[each] = firsts[each - 1] + widths[each - 1];
  const turns = new Int32Array(classes.length);

  /** Replaces each class by one of its choices, and counts the rows of each choice. */
  const choose = ({ size, columns }: Batch, picked: Int32Array): Int32Array => {
    const counts = new Int32Array(choices.length);
    // Taking turns is more even than hashing, and parts equal rows too, but a row could not be found again by it.
    const byValue = retracts ? chooserOf(columns, chosenBy) : undefined;
    for (let row = 0; row < size; row++) {
      const own = picked[row];
      if (own === NONE) continue;
      let choice = 0;
      if (widths[own] > 1 && byValue) choice = byValue(row, widths[own]);
      else if (widths[own] > 1) choice = turns[own] = (turns[own] + 1) % widths[own];
      picked[row] = firsts[own] + choice;
      counts[picked[row]]++;
    }
    return counts;
  };

  return (batch) => {
    const picked = new Int32Array(batch.size);
    classify?.(pick(batch.columns, keys), picked);
    const counts = choose(batch, picked);
    const sizes = new Int32Array(tasks);
    for (let choice = 0; choice < choices.length; choice++)
      if (counts[choice] > 0) for (const task of choices[choice]) sizes[task] += counts[choice];
    const rows = Array.from(sizes, (size) => new Int32Array(size));
    const filled = new Int32Array(tasks);
    for (let row = 0; row < batch.size; row++) {
      if (picked[row] === NONE) continue;
      const targets = choices[picked[row]];
      for (let each = 0; each < targets.length; each++) rows[targets[each]][filled[targets[each]]++] = row;
    }
    return rows.map((own) => (own.length > 0 ? batch.keep(own, own.length) : undefined));
  };
}

export function classifierOf({ by, classes }: Routing): Classify | undefined {
  return by && (by.kind === 'key' ? byKey(by, classes.length) : by.kind === 'range' ? byRange(by) : byDigits(by));
}

function byKey({ known }: Classifier<'key'>, count: number): Classify {
  let table: KeyTable | undefined;
  return (keys, classes) => {
    table ??= tableOf(known, keys);
    const { code } = table.rows;
    for (let row = 0; row < classes.length; row++) {
      const hash = code.hash(keys, row);
      const found = table.find(keys, row, hash);
      classes[row] = found === NONE ? known.length + scaledHash(hash, count - known.length) : found;
    }
  };
}

/** Each key's number in the table is its place in `known`. */
function tableOf(known: Classifier<'key'>['known'], like: readonly Column[]): KeyTable {
  const table = new KeyTable(like.map(({ storage }) => storage));
  const columns = like.map(({ storage }) => newColumn(storage, known.length));
  for (const [row, key] of known.entries()) {
    for (const [index, value] of key.entries())
      if (value === null) columns[index].clear(row);
      else columns[index].set(row, value);
    table.add(columns, row);
  }
  return table;
}

function byRange({ scale, cuts: given, keepsNulls }: Classifier<'range'>): Classify {
  const cuts = Float64Array.from(given);
  return ([key], classes) => {
    for (let row = 0; row < classes.length; row++) {
      const value = scale * (key as NumberColumn).approximate(row);
      let low = 0;
      for (let high = cuts.length; low < high; ) {
        const middle = (low + high) >>> 1;
        if (cuts[middle] <= value) low = middle + 1;
        else high = middle;
      }
      classes[row] = keepsNulls || !Number.isNaN(value) ? low : NONE;
    }
  };
}

function byDigits({ sizes, seeds }: Classifier<'digits'>): Classify {
  return (keys, classes) => {
    for (const [digit, key] of keys.entries()) {
      const [size, seed] = [sizes[digit], mix(seeds[digit] + 1)];
      for (let row = 0; row < classes.length; row++)
        classes[row] = classes[row] * size + scaledHash(mix(key.hash(row) ^ seed), size);
    }
  };
}
