/** Plans a one-off SELECT over the rows that running queries hold, in place of their sources. */

import type { SourceStatistics } from '../../planner/cost/statistics.js';
import { derivedSource, type HeldRows, isTimeless } from '../../planner/logical/catalog.js';
import { isCall } from '../../planner/logical/expr.js';
import type { Settings } from '../../planner/logical/settings.js';
import { dependsOnOrder } from '../../planner/migration/lookback.js';
import type { OperatorSpec, PhysicalPlan, Source } from '../../planner/physical/plan.js';
import { bindWholeQuery } from '../../planner/plan-query.js';
import { SqlError } from '../../planner/sql/sql-error.js';
import type { Query } from '../../planner/sql/syntax.js';
import type { HeldTable } from '../results/held-reader.js';
import type { QueryEntry } from '../service/entries.js';
import type { Service } from '../service/service.js';
import { gatherStatistics } from '../statistics/gather.js';

/** These look at how rows came and went, or in which order, which the rows of one instant do not tell. */
const TEMPORAL: readonly OperatorSpec['kind'][] = ['retime', 'toEvents', 'repeat', 'running', 'sessions'];

export interface HeldEntry extends HeldTable {
  readonly entry: QueryEntry;
}

export interface HeldPlan {
  readonly plan: PhysicalPlan;
  readonly tables: ReadonlyMap<Source, HeldEntry>;
}

/** Gives nothing unless all that the query reads is held, or is a table without times. */
export async function planOverHeld(service: Service, query: Query, settings: Settings): Promise<HeldPlan | undefined> {
  const tables = new Map<Source, HeldEntry>();
  const { catalog } = service;
  const tableFor = (table: HeldEntry, columns: PhysicalPlan['columns']): Source => {
    const source = derivedSource('table', table.entry.name, columns, { kind: 'held' });
    tables.set(source, table);
    return source;
  };
  // The windows of a file are empty once it has ended, where a one-off read is about its last row.
  const isLive = ({ view, result: { rows, failure, plan } }: QueryEntry): boolean =>
    !!view &&
    !!rows.live &&
    !failure &&
    catalog.originsOf(plan.sources).every(({ source }) => source.connector.kind !== 'file' || isTimeless(source));
  const held: HeldRows = {
    ofQuery: ({ name }) => {
      const entry = catalog.get(name) as QueryEntry;
      return isLive(entry) ? tableFor({ entry, result: entry.result }, entry.result.plan.columns) : undefined;
    },
    ofWindow: (stream, length) => {
      const holders = catalog.queries.filter(({ result: { plan } }) => plan.sources[0] === stream);
      const lengthOf = ({ result: { plan } }: QueryEntry): number => wholeWindowOf(plan) ?? 0;
      const serves = (entry: QueryEntry): boolean =>
        lengthOf(entry) === length || (lengthOf(entry) > length && stream.timeColumn !== undefined);
      const [entry] = holders.filter((each) => isLive(each) && serves(each)).sort((a, b) => lengthOf(a) - lengthOf(b));
      const within = entry && lengthOf(entry) > length ? { column: stream.timeColumn as number, length } : undefined;
      return entry && tableFor({ entry, result: entry.result, within }, stream.columns);
    },
  };
  try {
    const bound = bindWholeQuery(query, { ...service.environment, held }, settings);
    const isTable = (source: Source): boolean => isTimeless(source) && source.connector.kind !== 'result';
    if (tables.size === 0 || !bound.sources.every(isTable)) return undefined;
    const statisticsOf = async (source: Source): Promise<SourceStatistics> => {
      const rows = tables.get(source)?.result.rows.size;
      return rows === undefined ? service.statisticsOf(source) : { overrides: { rows: rows + 1 } };
    };
    const { plan } = bound.plan(await gatherStatistics(bound.hasJoins ? bound.sources : [], statisticsOf));
    const read = new Map([...tables].filter(([source]) => plan.sources.includes(source)));
    return read.size === 0 ||
      plan.components.some(({ operators }) =>
        operators.some((each) => TEMPORAL.includes(each.kind) || dependsOnOrder(each)),
      )
      ? undefined
      : { plan, tables: read };
  } catch (error) {
    // Such as for a column that only the stream has. If the query is wrong, planning it over its sources will say so.
    if (error instanceof SqlError) return undefined;
    throw error;
  }
}

/** The length of the window, if the plan is that of `SELECT * FROM stream WINDOW(RANGE length)`. */
function wholeWindowOf({ components, sources, columns, knobs }: PhysicalPlan): number | undefined {
  const [{ feed }] = components;
  if (feed?.kind !== 'scan' || knobs || components.some(({ inputs }) => inputs.length > 1)) return undefined;
  let { fields } = feed;
  const lengths: number[] = [];
  for (const operator of components.flatMap(({ operators }) => operators)) {
    const { start, end } = operator.kind === 'retime' ? operator.timing : { start: undefined, end: undefined };
    const [, length] = typeof end === 'object' && isCall(end, 'time_plus') && !start ? end.args : [];
    if (length?.kind === 'literal') lengths.push(Number(length.value));
    else if (operator.kind === 'calculate' && operator.conditions.length === 0)
      fields = operator.outputs?.map((output) => (output.kind === 'column' ? fields[output.id] : -1)) ?? fields;
    else if (operator.kind !== 'expire' && operator.kind !== 'net') return undefined;
  }
  const isWhole = columns.length === sources[0].columns.length && columns.every((_, index) => fields[index] === index);
  return isWhole && lengths.length === 1 ? lengths[0] : undefined;
}
