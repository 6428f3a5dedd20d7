/** WINDOW, TUMBLE, HOP, CUMULATE and SESSION. */
import type { Interval } from '../../sql/durations.js';
import { SqlError } from '../../sql/sql-error.js';
import type { Bounds, Bucketing, Expression, Window } from '../../sql/syntax.js';
import { hoppingWindow, inWindows } from '../bucket-windows.js';
import { Operands } from '../columns.js';
import { type Column, call, distinctColumns, literal } from '../expr.js';
import type { Amount, Knob } from '../knobs.js';
import { type Hop, nodesOf, type Plan } from '../plan.js';
import { clockOf, clocksOf, isEvents } from '../properties.js';
import { granularity, rangeWindow } from '../time-windows.js';
import { BIGINT, TEXT, TIMESTAMP } from '../types.js';
import { ExpressionBinder } from './expressions.js';
import { type Context, type Relation, resolve, visible } from './scope.js';

const MAX_HOPS = 10_000;
const DAY = 86_400_000;
const LONGEST_MONTH = 31 * DAY;
const LONGEST_CLOCK_CHANGE = 2 * 3_600_000;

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
  const kept = input.fields.filter((field) => !bounds.some(({ name }) => name === field.name.toLowerCase()));
  const fields = [...kept, ...bounds.map((column) => ({ name: column.name, column }))];
  const isOnce = bucketing.kind === 'tumble' || bucketing.kind === 'session';
  const arrival = { order: [time, ...input.arrival.order], unique: input.arrival.unique && isOnce };
  if (bucketing.kind === 'session') {
    const gap = bucketing.size.millis;
    return {
      plan: { kind: 'sessions', ...keyed(input, bucketing.partitionBy, context), time, gap, bounds },
      fields,
      arrival,
    };
  }
  const hop = { time, bounds, lead: clock.lead, ...lengthsOf(bucketing, context) };
  if (!context.updates) return { plan: hoppingWindow(input.plan, hop, context.columns), fields, arrival };
  context.updates.windows.push(hop);
  return { plan: inWindows(input.plan, hop, context.columns), fields, arrival: { ...arrival, time } };
}

function lengthsOf(
  { kind, size, slide, zone, offset, at }: Bucketing,
  { environment }: Context,
): Pick<Hop, 'size' | 'slide' | 'grid'> {
  const name = kind.toUpperCase();
  const [whole, step] = [size, slide].map(({ millis, months }) => millis + months * LONGEST_MONTH);
  if (whole / step > MAX_HOPS) {
    const hint = `The ${kind === 'hop' ? 'slide' : 'step'} comes before the size. For a smooth window use WINDOW(RANGE …).`;
    throw new SqlError('limit_exceeded', `This ${name} puts each row in more than ${MAX_HOPS} windows.`, at, hint);
  }
  const cumulates = kind === 'cumulate';
  if (cumulates && !divides(slide, size)) {
    const hint = "Write the step first, as in CUMULATE(s, ts, INTERVAL '1' HOUR, INTERVAL '1' DAY).";
    throw new SqlError('invalid_query', 'The size of a CUMULATE must be a whole number of its steps.', at, hint);
  }
  if (kind === 'hop' && size.months > 0 && slide.millis % DAY !== 0)
    throw new SqlError(
      'invalid_query',
      'A HOP of months slides by whole days or months.',
      at,
      'Give its size in DAYS.',
    );
  const local =
    zone && environment.evaluate(call('timezone', TIMESTAMP, literal(zone.name, TEXT), literal(0, TIMESTAMP)));
  if (zone && local?.kind === 'failure')
    throw new SqlError(
      'invalid_query',
      `"${zone.name}" is not a time zone.`,
      zone.at,
      "Use a name like 'Europe/Paris', or an offset like '+05:30'.",
    );
  if (!cumulates && !zone && offset === 0 && size.months + slide.months === 0) return { size: whole, slide: step };
  const change = zone ? LONGEST_CLOCK_CHANGE : 0;
  const grid = { size, slide, cumulates, zone: zone?.name, offset };
  return { size: whole + change, slide: step + (step < DAY && whole > step ? 0 : change), grid };
}

/** A month has whole days, so whatever divides a day divides it. */
function divides(step: Interval, size: Interval): boolean {
  if (step.months > 0) return size.months > 0 && size.months % step.months === 0;
  return (size.months > 0 ? DAY : size.millis) % step.millis === 0;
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
