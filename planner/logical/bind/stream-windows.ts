/** WINDOW, TUMBLE, HOP and SESSION. */
import { formatDuration } from '../../sql/durations.js';
import { SqlError } from '../../sql/sql-error.js';
import type { Bounds, Bucketing, Expression, Window } from '../../sql/syntax.js';
import { Operands } from '../columns.js';
import { type Column, distinctColumns } from '../expr.js';
import type { Amount, Knob } from '../knobs.js';
import { type Hop, nodesOf, type Plan } from '../plan.js';
import { clockOf, clocksOf, isEvents } from '../properties.js';
import { granularity, hoppingWindow, rangeWindow } from '../time-windows.js';
import { BIGINT, TIMESTAMP } from '../types.js';
import { ExpressionBinder } from './expressions.js';
import { type Context, type Relation, resolve, visible } from './scope.js';

const MAX_HOPS = 10_000;

export function applyWindow(input: Relation, window: Window, context: Context): Relation {
  const isOnlyGranularity = window.kind === 'now' && window.granularity !== undefined;
  if (!isOnlyGranularity) requireEvents(input, window.at);
  let { plan } = input;
  const { time, order, unique } = input.arrival;
  const stream = [...new Set(nodesOf(plan).flatMap((node) => (node.kind === 'scan' ? node.source.name : [])))].join(
    '+',
  );
  const amountOf = (kind: Knob['kind'], bounds: Bounds): Amount => context.knobs.amountOf({ kind, stream, ...bounds });
  if (window.kind === 'range')
    plan = rangeWindow(plan, time, window.size && amountOf('range', window.size), window.slide);
  if (window.kind === 'rows') {
    const ties = unique ? order : distinctColumns([...order, ...visible(input.fields).map(({ column }) => column)]);
    const { planned: size, knob } = amountOf('rows', window.size);
    plan = { kind: 'lastRows', ...keyed(input, window.partitionBy, context), ties, size, knob, slide: window.slide };
  }
  return {
    ...input,
    plan: window.granularity
      ? granularity(plan, amountOf('granularity', window.granularity), window.granularity.best)
      : plan,
  };
}

export function applyBucketing(input: Relation, bucketing: Bucketing, context: Context): Relation {
  requireEvents(input, bucketing.at);
  const time = resolve({ fields: input.fields }, [bucketing.time]).field.column;
  // A column that trails event time would put punctual rows in windows that have closed.
  const clock = clockOf(input.plan, time);
  if (!clock || clock.lag > 0 || (bucketing.kind === 'session' && (!clock.exact || clock.lag < -1)))
    throw notTheTime(input, bucketing);
  const type = time.type.kind === 'bigint' ? BIGINT : TIMESTAMP;
  const bounds = [context.columns.create('window_start', type), context.columns.create('window_end', type)] as const;
  const plan: Plan =
    bucketing.kind === 'session'
      ? { kind: 'sessions', ...keyed(input, bucketing.partitionBy, context), time, gap: bucketing.size, bounds }
      : hops(input.plan, time, bucketing, bounds, context);
  const kept = input.fields.filter((field) => !bounds.some(({ name }) => name === field.name.toLowerCase()));
  const fields = [...kept, ...bounds.map((column) => ({ name: column.name, column }))];
  return {
    plan,
    fields,
    arrival: { order: [time, ...input.arrival.order], unique: input.arrival.unique && bucketing.kind !== 'hop' },
  };
}

function hops(
  input: Plan,
  time: Column,
  { kind, size, slide, at }: Bucketing,
  bounds: Hop['bounds'],
  context: Context,
): Plan {
  if (size / slide > MAX_HOPS) {
    const hint = 'The slide comes before the size. For a smooth window use WINDOW(RANGE …).';
    throw new SqlError('limit_exceeded', `This HOP puts each row in more than ${MAX_HOPS} windows.`, at, hint);
  }
  const window = hoppingWindow(
    input,
    { time, size, slide, bounds, lead: clockOf(input, time)?.lead ?? Infinity },
    context.columns,
  );
  return kind === 'hop' ? window : { ...window, label: `TUMBLE ${formatDuration(size)}` };
}

function keyed(
  relation: Relation,
  keys: readonly Expression[],
  context: Context,
): { input: Plan; partitionBy: Column[] } {
  const binder = new ExpressionBinder(context, { fields: relation.fields }, { name: 'PARTITION BY' });
  const operands = Operands.over(relation.plan, context.columns);
  const partitionBy = keys.map((key) => operands.column(binder.bind(key)));
  return { input: operands.addTo(relation.plan), partitionBy };
}

function requireEvents({ plan }: Relation, at: number): void {
  if (isEvents(plan)) return;
  const hint =
    'Turn it into events first: ISTREAM(…) gives each new row, and RSTREAM(…) the whole result at each step.';
  throw new SqlError(
    'invalid_query',
    'A window needs events, but the rows of this table or query come and go.',
    at,
    hint,
  );
}

function notTheTime({ plan, fields }: Relation, { kind, time }: Bucketing): SqlError {
  const usable = fields.filter(({ column }) => clocksOf(plan).some(({ id, lag }) => id === column.id && lag <= 0));
  const hint =
    usable.length > 0
      ? `Use ${usable[0].name}, or declare the stream ORDERED BY ${time.text}.`
      : 'Select the time column of a stream unchanged, and use that.';
  return new SqlError(
    'invalid_query',
    `${kind.toUpperCase()} follows event time, and "${time.text}" is not that.`,
    time.at,
    hint,
  );
}
