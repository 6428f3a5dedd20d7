/** The windows that hold an instant, where those follow a calendar, a time zone or an offset, or grow step by step. */
import type { Call, Interval, WindowGrid } from '../../planner/physical/plan.js';
import { monthOf, within, yearOf } from '../values/calendar.js';
import { HOUR } from '../values/timestamps.js';
import { addMonths } from './time-functions.js';
import { firstInstantOf, toLocalTime } from './time-zones.js';

/** Late rows go back and forth between a few panes. */
const PANES_KEPT = 16;

/** A stretch of time in which no window starts or ends, and the windows that hold it. */
interface Pane {
  readonly from: number;
  readonly to: number;
  readonly starts: readonly number[];
  readonly ends: readonly number[];
}

class Windows {
  private readonly panes: Pane[] = [];

  constructor(private readonly grid: WindowGrid) {}

  paneAt(time: number): Pane {
    const { panes, grid } = this;
    for (const pane of panes) if (time >= pane.from && time < pane.to) return pane;
    const pane = grid.cumulates ? this.growing(time) : this.hopping(time, grid.slide, grid.size);
    panes.unshift(pane);
    panes.length = Math.min(panes.length, PANES_KEPT);
    return pane;
  }

  private hopping(time: number, slide: Interval, size: Interval): Pane {
    const { zone, offset } = this.grid;
    const shift = zone === undefined ? 0 : toLocalTime(zone, time) - time;
    const isElapsed = zone === undefined || dividesHour(slide);
    const instantOf = (local: number): number =>
      isElapsed ? local - shift : firstInstantOf(zone, local + offset) - offset;
    const startOf = (index: number): number => instantOf(times(slide, index, 0)) + offset;
    const endOf = (index: number): number => instantOf(times(size, 1, times(slide, index, 0))) + offset;
    let last = indexOf(slide, time + shift - offset);
    while (startOf(last + 1) <= time) last++;
    while (startOf(last) > time) last--;
    const [starts, ends]: number[][] = [[], []];
    let first = last;
    for (; endOf(first) > time; first--) {
      // Several starts fall together where a clock change skips them.
      if (startOf(first) === starts.at(-1)) continue;
      starts.push(startOf(first));
      ends.push(endOf(first));
    }
    const from = Math.max(startOf(last), endOf(first));
    return { from, to: Math.min(startOf(last + 1), ends.at(-1) ?? Infinity), starts, ends };
  }

  /** A day has 23 or 25 steps of an hour. */
  private growing(time: number): Pane {
    const { zone, offset, size, slide: step } = this.grid;
    const { from: start, to: end } = this.hopping(time, size, size);
    const isLocal = zone !== undefined && !dividesHour(step);
    const origin = isLocal ? times(size, indexOf(size, toLocalTime(zone, start) - offset), 0) : start - offset;
    const ends: number[] = [];
    let from = start;
    for (let steps = 1, next = start; next < end; steps++) {
      const local = times(step, steps, origin) + offset;
      next = Math.min(end, isLocal ? firstInstantOf(zone, local) : local);
      if (next <= time) from = next;
      else if (next !== ends.at(-1)) ends.push(next);
    }
    return { from, to: ends[0], starts: ends.map(() => start), ends };
  }
}

/** Such lengths are elapsed time, so an hour that a clock change repeats stays two hours. */
function dividesHour({ millis, months }: Interval): boolean {
  return months === 0 && HOUR % millis === 0;
}

/** So many lengths after `origin`. */
function times({ millis, months }: Interval, count: number, origin: number): number {
  return months > 0 ? addMonths(origin, count * months) : origin + count * millis;
}

function indexOf({ millis, months }: Interval, local: number): number {
  const month = 12 * (yearOf(local) - 1970) + monthOf(local) - 1;
  return months > 0 ? (month - within(month, months)) / months : Math.floor(local / millis);
}

/** Each call has the time first, and its grid last. */
function maker(
  read: (pane: Pane, ordinal: number) => number,
): (call: Call) => (time: number, ordinal: number) => number {
  return ({ args }) => {
    const grid = args[args.length - 1];
    const windows = new Windows(JSON.parse(String(grid.kind === 'literal' && grid.value)));
    return (time, ordinal) => read(windows.paneAt(time), ordinal);
  };
}

export const WINDOW_FUNCTION_MAKERS = {
  windows_at: maker(({ starts }) => starts.length),
  start_of_window: maker(({ starts }, ordinal) => starts[ordinal]),
  end_of_window: maker(({ ends }, ordinal) => ends[ordinal]),
  start_of_pane: maker(({ from }) => from),
  end_of_pane: maker(({ to }) => to),
};
