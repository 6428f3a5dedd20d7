/** Follows the sources' samples through a plan's expressions and filters. */

import { type Column, columnsIn, distinctColumns, type Expr, keyOf, transformExpr } from '../logical/expr.js';
import { isText } from '../logical/types.js';
import { derived } from './derived.js';
import type { EvaluateOver, Values } from './statistics.js';

export interface Sampled {
  readonly values: Values;
  /** Values at the same place in samples of the same origin come from one row. */
  readonly origin: object;
  /** How many rows it stands for. */
  readonly population: number;
  /** If a user has said so. */
  readonly distinct?: number;
  /** It is too small to choose a plan by, though a strategy that was asked for may use it. */
  readonly isTentative: boolean;
}

export type Samples = (column: Column) => Sampled | undefined;

export const NO_SAMPLES: Samples = () => undefined;

/** Its multiples, less their whole parts, are spread evenly and in no order. */
export const GOLDEN = (Math.sqrt(5) - 1) / 2;

/** Many times as fast as `% 1`. */
export function fractionOf(value: number): number {
  return value - Math.floor(value);
}

const PAIRED_ROWS = 4096;
/** Any other function that gives text might give far more than it was given. */
const SHORT_TEXT = new Set(
  'lower upper btrim ltrim rtrim left right substring split_part case coalesce cast retype json_get json_text json_path'.split(
    ' ',
  ),
);

/** Works each column out once, and only when it is wanted. */
export function remembered(find: Samples): Samples {
  const found = new Map<number, Sampled | undefined>();
  return (column) => {
    if (!found.has(column.id)) found.set(column.id, find(column));
    return found.get(column.id);
  };
}

/** Columns of different origins are paired as if they were independent. */
export function evaluated(expr: Expr, samples: Samples, evaluateOver: EvaluateOver): Sampled | undefined {
  if (expr.kind === 'column') return samples(expr);
  const columns = distinctColumns(columnsIn(expr));
  if (columns.length === 0 || !isHarmless(expr)) return undefined;
  const inputs = columns.flatMap((column) => samples(column) ?? []);
  if (inputs.length < columns.length) return undefined;
  const [first] = inputs;
  const isAligned = inputs.every(({ origin }) => origin === first.origin);
  const size = isAligned ? first.values.length : PAIRED_ROWS;
  const origins = [...new Set(inputs.map(({ origin }) => origin))];
  const given = inputs.map(({ values, origin }) => (isAligned ? values : paired(values, origins.indexOf(origin))));
  const positional = transformExpr(expr, (node) =>
    node.kind === 'column' ? { ...node, id: columns.findIndex(({ id }) => id === node.id) } : node,
  );
  const values = derived(given, keyOf(positional), () => evaluateOver(positional, given, size));
  const isTentative = inputs.some((each) => each.isTentative);
  return { values, origin: isAligned ? first.origin : values, population: first.population, isTentative };
}

/** The rows for which `test` is true. Columns of other origins are taken to be unaffected. */
export function filtered(samples: Samples, test: Sampled): Samples {
  const rows = passing(test);
  const origin = rows;
  return remembered((column) => {
    const sampled = samples(column);
    if (sampled?.origin !== test.origin) return sampled;
    const population = (sampled.population * rows.length) / test.values.length;
    const values = derived([test.values, sampled.values], 'filter', () => gathered(sampled.values, rows));
    return rows.length > 0 ? { ...sampled, values, origin, population } : undefined;
  });
}

export function passing({ values }: Sampled): number[] {
  const rows: number[] = [];
  for (let row = 0; row < values.length; row++) if (values[row] === 1) rows.push(row);
  return rows;
}

export function gathered(values: Values, rows: readonly number[]): Values {
  if (!(values instanceof Float64Array)) return rows.map((row) => values[row]);
  const picked = new Float64Array(rows.length);
  for (let at = 0; at < rows.length; at++) picked[at] = values[rows[at]];
  return picked;
}

/** At most `most` places below `size`, evenly spread in runs of `run`. */
export function spread(size: number, most: number, run = 1): number[] {
  const stride = Math.max(1, size / most) * run;
  const places: number[] = [];
  for (let at = 0; at < Math.min(size, most); at++) places.push(Math.floor(Math.floor(at / run) * stride) + (at % run));
  return places;
}

/** In an order that has nothing to do with that for another `seed`. */
function paired(values: Values, seed: number): Values {
  return derived([values], `paired ${seed}`, () => gathered(values, shuffled(PAIRED_ROWS, values.length, seed)));
}

function shuffled(count: number, size: number, seed: number): number[] {
  const step = Math.sqrt([2, 3, 5, 7, 11, 13][seed % 6]);
  const rows: number[] = [];
  for (let at = 0; at < count; at++) rows.push(Math.floor(fractionOf(at * step) * size));
  return rows;
}

/** A user's function is not run by the planner, since it may be slow or have effects. */
function isHarmless(expr: Expr): boolean {
  if (expr.kind !== 'call') return true;
  const isAboutRow = expr.args.length === 0;
  return (
    expr.fn !== 'user' && !isAboutRow && (!isText(expr.type) || SHORT_TEXT.has(expr.fn)) && expr.args.every(isHarmless)
  );
}
