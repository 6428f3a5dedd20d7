/** SHOW STATISTICS: of a source, what a plan would be made from; of a query, what its joins are being sent. */

import { distributionOf, histogramOf } from '../../planner/cost/distribution.js';
import type { Sampled } from '../../planner/cost/samples.js';
import { sourceColumn } from '../../planner/cost/source-samples.js';
import { type ColumnOverride, isTelling, type SourceStatistics } from '../../planner/cost/statistics.js';
import { isTimeless, type Source } from '../../planner/logical/catalog.js';
import { literal } from '../../planner/logical/expr.js';
import { formatExpr } from '../../planner/logical/format-expr.js';
import { isText, type SqlType } from '../../planner/logical/types.js';
import type { Component, Key, PhysicalPlan } from '../../planner/physical/plan.js';
import { sum } from '../../planner/sum.js';
import type { WorkerStats } from '../../runtime/messages/messages.js';
import { planStatus } from '../runs/plan-status.js';
import { type Listing, listing } from './listings.js';

const NAMES = ['of', 'statistic', 'value', 'from'] as const;
const [FREQUENT_SHOWN, BUCKETS] = [5, 5];
/** A value is worth naming if it has this many times the mean share, or if there are only a few. */
const STANDS_OUT = 3;

type Row = Record<(typeof NAMES)[number], string>;

export function sourceStatistics(source: Source, statistics: SourceStatistics): Listing {
  const { sample, overrides = {} } = statistics;
  const { name } = source;
  const taken = `${sample?.size ?? 0} sampled rows${isTelling(sample) ? '' : ', too few to plan by'}`;
  const figure = (statistic: string, set: number | undefined, sampled: number | undefined): Row[] => {
    const value = set ?? sampled;
    return value === undefined
      ? []
      : [{ of: name, statistic, value: formatFigure(value), from: set === undefined ? taken : 'ALTER' }];
  };
  const rate = sample?.millis && !isTimeless(source) ? (1000 * sample.rows) / sample.millis : undefined;
  const columns = source.columns.flatMap((column, index) => {
    const sampled = sourceColumn(statistics, index, isText(column.type), source, sample?.rows ?? 0);
    const set = overrides.columns?.[index];
    return sampled
      ? columnRows(`${name}.${column.name}`, column.type, sampled, isTelling(sample) || !set ? taken : undefined, set)
      : [];
  });
  return listing(NAMES, [
    ...figure('rows', overrides.rows, sample?.rows),
    ...figure('rate', overrides.rate, rate),
    ...columns,
  ]);
}

export function queryStatistics(plan: PhysicalPlan, workers: readonly WorkerStats[]): Listing {
  const { components } = planStatus(plan, workers);
  const rows = plan.components.flatMap((component, index): Row[] => {
    const [rowsIn, rowsOut] = (['rowsIn', 'rowsOut'] as const).map((name) =>
      sum(components[index].tasks, (task) => task[name]),
    );
    const inputs = component.inputs.flatMap((_, input) => watchedRows(component, input, workers));
    const counted = (statistic: string, value: number): Row => ({
      of: `#${component.id}`,
      statistic,
      value: formatFigure(value),
      from: 'counters',
    });
    const pairs = inputs.reduce((product, input) => product * input.count, 1);
    const offered = inputs.length === 2 ? pairs : rowsIn;
    return [
      ...inputs.flatMap((input) => input.rows),
      counted('rows in', rowsIn),
      counted('rows out', rowsOut),
      ...(offered > 0 ? [counted('selectivity', rowsOut / offered)] : []),
    ];
  });
  return listing(NAMES, rows);
}

function watchedRows(
  { id, inputs }: Component,
  input: number,
  workers: readonly WorkerStats[],
): { count: number; rows: Row[] }[] {
  const { watched, from } = inputs[input];
  if (!watched) return [];
  const senders = workers
    .flatMap(({ keys = [] }) => keys)
    .filter((each) => each.component === id && each.input === input);
  const [count, millis] = [sum(senders, ({ rows }) => rows), Math.max(0, ...senders.map((each) => each.millis))];
  const of = `#${id} from #${from}`;
  const columns = watched.flatMap(({ name, type }, index) => {
    const keys = senders.flatMap((each) => each.columns[index]);
    const values = isText(type)
      ? (keys as (string | null)[])
      : Float64Array.from(keys, (key) => Number(key ?? Number.NaN));
    const sampled = { values, origin: values, population: sum(senders, ({ covered }) => covered), isTentative: false };
    return keys.length > 0 ? columnRows(`${of}: ${name}`, type, sampled, `${keys.length} recent rows`) : [];
  });
  const rate =
    millis > 0 ? [{ of, statistic: 'rate', value: formatFigure((1000 * count) / millis), from: 'counters' }] : [];
  return [
    { count, rows: [{ of, statistic: 'rows', value: formatFigure(count), from: 'counters' }, ...rate, ...columns] },
  ];
}

/** Without an `origin`, only what was `set` is known. */
function columnRows(
  of: string,
  type: SqlType,
  sampled: Sampled,
  origin: string | undefined,
  set: ColumnOverride = {},
): Row[] {
  const { distinct, frequent } = distributionOf(sampled);
  const show = (value: Key): string =>
    formatExpr(
      literal(type.kind === 'decimal' && Number.isInteger(value) ? String(BigInt(value as number)) : value, type),
    );
  const common =
    set.frequent ??
    [...frequent]
      .filter(([, share]) => distinct <= FREQUENT_SHOWN || share * distinct > STANDS_OUT)
      .slice(0, FREQUENT_SHOWN);
  const isOrdered = sampled.values instanceof Float64Array && type.kind !== 'boolean';
  const bounds = set.histogram ?? (isOrdered && origin ? histogramOf(sampled.values as Float64Array, BUCKETS) : []);
  const values = {
    distinct: formatFigure(distinct),
    frequent: common.map(([value, share]) => `${show(value)} ${formatFigure(share)}`).join(', '),
    histogram: bounds.map(show).join(', '),
  };
  return Object.entries(values).flatMap(([statistic, value]) => {
    const from = statistic in set ? 'ALTER' : origin;
    return value !== '' && from ? [{ of, statistic, value, from }] : [];
  });
}

function formatFigure(value: number): string {
  return String(value >= 100 ? Math.round(value) : Number(value.toPrecision(3)));
}
