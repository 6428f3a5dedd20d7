/** Windows as formulas for a row's interval, after Krämer (2007), §8.2, §17.1 and §20.4. */
import { formatDuration } from '../sql/durations.js';
import { type Column, call, type Expr, literal } from './expr.js';
import type { Amount } from './knobs.js';
import type { Plan, Step } from './plan.js';
import { clockOf } from './properties.js';
import { DOUBLE } from './types.js';

/** When the row takes effect. For a late row this is after its own time. */
export const ROW_START = call('row_start', DOUBLE);
export const ROW_END = call('row_end', DOUBLE);
/** The value that a window's knob has at ROW_START. */
const IN_FORCE = call('in_force', DOUBLE);

export const instant = (millis: number): Expr => literal(millis, DOUBLE);

export function shifted(time: Expr, by: number): Expr {
  return by === 0 ? time : call('time_plus', DOUBLE, time, instant(by));
}

export function latest(a: Expr, b: Expr): Expr {
  return call('time_max', DOUBLE, a, b);
}

/** The first step at or after `time`. */
export function nextStep(time: Expr, { every, phase }: Step): Expr {
  return call('next_step', DOUBLE, time, instant(every), instant(phase));
}

export function rangeWindow(input: Plan, ownTime: Column | undefined, size: Amount | null, slide: number): Plan {
  const extent = `RANGE ${size ? describe(size) : 'UNBOUNDED'}`;
  const from = ownTime ?? ROW_START;
  const lead = ownTime ? (clockOf(input, ownTime)?.lead ?? Infinity) : 0;
  const end =
    size && (size.knob === undefined ? shifted(from, size.planned) : call('time_plus', DOUBLE, from, IN_FORCE));
  const life = size && {
    ownTime,
    lasts: size.planned + slide - 1,
    reach: Math.max(0, lead) + size.largest + slide - 2,
    knob: size.knob,
  };
  const window = { kind: 'retime', input, endsInOrder: true, ...life } as const;
  if (slide === 1) return { ...window, label: extent, end: end ?? 'forever' };
  const step = { every: slide, phase: slide - 1 };
  const label = `${extent} SLIDE ${formatDuration(slide)}`;
  return { ...window, label, step, start: nextStep(ROW_START, step), end: end ? nextStep(end, step) : 'forever' };
}

export function granularity(input: Plan, every: Amount, finest: number): Plan {
  const { knob, planned, largest } = every;
  const rounded = (time: Expr): Expr =>
    call('next_step', DOUBLE, time, knob === undefined ? instant(planned) : IN_FORCE, instant(0));
  return {
    kind: 'retime',
    input,
    label: `GRANULARITY ${describe(every)}`,
    step: { every: finest, phase: 0 },
    grain: planned,
    start: rounded(ROW_START),
    end: rounded(ROW_END),
    reach: largest,
    knob,
  };
}

function describe({ knob, largest }: Amount): string {
  return `${knob === undefined ? '' : 'elastic, up to '}${formatDuration(largest)}`;
}

export function validUntil(input: Plan, ownTime: Column, until: Column): Plan {
  return {
    kind: 'retime',
    input,
    label: `VALID UNTIL ${until.name}`,
    end: call('time_or_forever', DOUBLE, until),
    ownTime,
  };
}

const WARNINGS = {
  aggregate:
    'This query covers all history, so its state grows with each new key or value. To limit it, put a window after the stream, like WINDOW(RANGE 1 HOUR), or group by TUMBLE.',
  join: "This join keeps every row of a stream, so its state grows without limit. Add a WINDOW to each stream, or a time bound such as b.ts BETWEEN a.ts AND a.ts + INTERVAL '10' MINUTE.",
  none: undefined,
} as const;

/** What a stream without a window means where its past matters. */
export function allHistory(input: Plan, growth: keyof typeof WARNINGS): Plan {
  return { kind: 'retime', input, label: 'all history', end: 'forever', warning: WARNINGS[growth] };
}
