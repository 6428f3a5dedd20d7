/** TUMBLE, HOP and CUMULATE: the windows that a row falls in, and when it counts in them. */
import { formatInterval } from '../sql/durations.js';
import type { Columns } from './columns.js';
import { type Column, call, type Expr, literal } from './expr.js';
import { type Clock, extend, type Hop, type Plan, type PlanOf, type WindowGrid } from './plan.js';
import { instant, latest, nextStep, ROW_START, shifted } from './time-windows.js';
import { DOUBLE, INT, TEXT } from './types.js';

const HAS_GAPS =
  'This HOP slides by more than its size, so the rows between its windows are left out. The slide is written first.';

/** Each row once for each window that it falls in, with that window's bounds. */
export function inWindows(input: Plan, hop: Hop, columns: Columns): Plan {
  const { time, size, slide, grid, bounds } = hop;
  const [start, end] = bounds;
  const bounded = (rows: Plan, from: Expr, to: Expr): Plan =>
    extend(rows, [
      { column: start, expr: call('retype', start.type, from) },
      { column: end, expr: call('retype', end.type, to) },
    ]);
  const copied = (count: Expr): { rows: Plan; ordinal: Column } => {
    const windows = columns.assign('windows', count);
    const ordinal = columns.create('hop', INT);
    return { rows: { kind: 'copies', input: extend(input, [windows]), count: windows.column, ordinal }, ordinal };
  };
  if (grid) {
    const { rows, ordinal } = isTumbling(hop)
      ? { rows: input, ordinal: literal(0, INT) }
      : copied(call('windows_at', INT, time, gridLiteral(grid)));
    const [from, to] = ['start_of_window', 'end_of_window'].map((fn) =>
      call(fn, DOUBLE, time, ordinal, gridLiteral(grid)),
    );
    return bounded(rows, from, to);
  }
  const earliest = nextStep(shifted(time, 1 - size), { every: slide, phase: 0 });
  if (size === slide) return bounded(input, earliest, shifted(earliest, size));
  const { rows, ordinal } = copied(call('hop_count', INT, time, instant(slide), instant(size)));
  const from = call('time_plus', DOUBLE, earliest, call('multiply', DOUBLE, ordinal, instant(slide)));
  return bounded(rows, from, shifted(from, size));
}

/** Each row is an event at the last instant of each window that it falls in. A TUMBLE is a HOP whose slide is its size. */
export function hoppingWindow(input: Plan, hop: Hop, columns: Columns): PlanOf<'retime'> {
  const { time, size, slide, bounds, lead, grid } = hop;
  const [start, end] = bounds;
  const isFixed = hasFixedLength(hop);
  const clocks: Clock[] = [
    { id: start.id, lag: size - 1, lead: isFixed ? 1 - size : 0, exact: isFixed, bucket: !grid?.cumulates },
    { id: end.id, lag: -1, lead: 1, exact: true, bucket: true },
    { id: time.id, lag: size - 1, lead: 0, exact: false, bucket: false },
  ];
  return {
    kind: 'retime',
    input: inWindows(input, hop, columns),
    label: labelOf(hop),
    start: latest(ROW_START, shifted(end, -1)),
    end: 'instant',
    lasts: slide,
    reach: Math.max(0, lead) + size,
    before: end,
    ownTime: time,
    clocks,
    hop: size > slide ? hop : undefined,
    warning: size < slide ? HAS_GAPS : undefined,
  };
}

/** Where the pane of a row's own time starts, the last instant of the one in which it takes effect, and their length at most. */
export function panesOf({ time, size, slide, grid }: Hop): { start: Expr; last: Expr; length: number } {
  if (grid) {
    const last = shifted(call('end_of_pane', DOUBLE, ROW_START, gridLiteral(grid)), -1);
    return { start: call('start_of_pane', DOUBLE, time, gridLiteral(grid)), last, length: slide };
  }
  const length = greatestCommonDivisor(size, slide);
  const start = nextStep(shifted(time, 1 - length), { every: length, phase: 0 });
  return { start, last: nextStep(ROW_START, { every: length, phase: length - 1 }), length };
}

export function hasFixedLength({ grid }: Hop): boolean {
  return !grid || (!grid.cumulates && grid.zone === undefined && grid.size.months === 0);
}

export function labelOf(hop: Hop): string {
  const {
    size = { millis: hop.size, months: 0 },
    slide = { millis: hop.slide, months: 0 },
    zone,
    offset,
    cumulates,
  } = hop.grid ?? {};
  const [whole, step] = [size, slide].map(formatInterval);
  const name = cumulates
    ? `CUMULATE ${whole} BY ${step}`
    : isTumbling(hop)
      ? `TUMBLE ${whole}`
      : `HOP ${whole} EVERY ${step}`;
  const shift = offset
    ? `, offset by ${offset < 0 ? '-' : ''}${formatInterval({ millis: Math.abs(offset), months: 0 })}`
    : '';
  return `${name}${zone ? ` in ${zone}` : ''}${shift}`;
}

function isTumbling({ size, slide, grid }: Hop): boolean {
  return grid ? grid.size.millis === grid.slide.millis && grid.size.months === grid.slide.months : size === slide;
}

function gridLiteral(grid: WindowGrid): Expr {
  return literal(JSON.stringify(grid), TEXT);
}

function greatestCommonDivisor(a: number, b: number): number {
  return b === 0 ? a : greatestCommonDivisor(b, a % b);
}
