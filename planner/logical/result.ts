/** The columns of a query's result, and that result as a source for other queries. */
import { stepsOf } from './bind/query.js';
import { type BoundQuery, visible } from './bind/scope.js';
import { derivedSource, originsOf, type Source } from './catalog.js';
import { type Column, distinctColumns, idsOf } from './expr.js';
import { columnsOf, nodesOf } from './plan.js';
import { clockOf, isConstant, isEvents, readsOnlyTimeless } from './properties.js';

export interface ResultColumns {
  readonly shown: readonly Column[];
  readonly names: readonly string[];
  /** Those that only ORDER BY needs, and then, if it `isRead`, those that only its readers do. */
  readonly unshown: readonly Column[];
}

export function resultOf(query: BoundQuery, isRead: boolean): ResultColumns {
  const fields = visible(query.fields);
  const shown = fields.map(({ column }) => column);
  const [shownIds, given] = [idsOf(shown), idsOf(columnsOf(query.plan))];
  const arrival = isRead ? [ownTimeOf(query) ?? [], query.arrival.order].flat().filter(({ id }) => given.has(id)) : [];
  const others = [...query.orderBy.map(({ column }) => column), ...arrival].filter(({ id }) => !shownIds.has(id));
  return { shown, names: uniqueNames(fields.map(({ name }) => name)), unshown: distinctColumns(others) };
}

/** A query that was planned without `isRead` gives its readers only the columns that it shows. */
export function resultAsSource(name: string, query: BoundQuery, isRead: boolean): Source {
  const { plan, arrival } = query;
  const { shown, names, unshown } = resultOf(query, isRead);
  const all = isRead ? [...shown, ...unshown] : shown;
  const positionsOf = (columns: readonly Column[]): number[] =>
    columns.map(({ id }) => all.findIndex((column) => column.id === id)).filter((at) => at >= 0);
  const [[time], order] = [positionsOf([ownTimeOf(query) ?? []].flat()), positionsOf(arrival.order)];
  const nodes = nodesOf(plan);
  const isTimeless = readsOnlyTimeless(plan) && !nodes.some(dependsOnTime);
  return derivedSource(
    isEvents(plan) ? 'stream' : 'table',
    name,
    all.map((column, at) => ({ name: names[at] ?? column.name, type: column.type })),
    {
      kind: 'result',
      shown: shown.length,
      arrival: { time, order, unique: arrival.unique && order.length === arrival.order.length },
      clocks: all.flatMap((column, id) => [clockOf(plan, column) ?? []].flat().map((clock) => ({ ...clock, id }))),
      steps: stepsOf(plan),
      isTimeless,
      isConstant: isTimeless && isConstant(plan),
      origins: [...new Set(nodes.flatMap((node) => (node.kind === 'scan' ? originsOf(node.source) : [])))],
    },
  );
}

function dependsOnTime({ kind }: BoundQuery['plan']): boolean {
  return kind === 'changes' || kind === 'repeat' || kind === 'retime';
}

/** A column that is shown anyway serves if it has the same value. */
function ownTimeOf({ plan, fields, arrival: { time } }: BoundQuery): Column | undefined {
  const isTheSame = (column: Column): boolean => {
    const clock = clockOf(plan, column);
    return clock?.exact === true && clock.lag === 0 && column.type.kind === time?.type.kind;
  };
  return time && (visible(fields).find(({ column }) => isTheSame(column))?.column ?? time);
}

/** `id, id` becomes `id, id_1`. */
function uniqueNames(names: readonly string[]): string[] {
  const written = new Set(names);
  const taken = new Set<string>();
  return names.map((name) => {
    let unique = name;
    for (let suffix = 1; taken.has(unique) || (unique !== name && written.has(unique)); suffix++)
      unique = `${name}_${suffix}`;
    taken.add(unique);
    return unique;
  });
}
