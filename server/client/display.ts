/** What the shell and the console both show. */
import { stringifyExact } from './exact-json.js';
import { END_OF_TIME } from './query.js';
import type { QueryStatus, Value } from './types.js';

const UNITS = [
  [86_400_000, 'days'],
  [3_600_000, 'h'],
  [60_000, 'min'],
  [1000, 's'],
] as const;

export function isNumeric(type: string): boolean {
  return /^(?:INT|BIGINT|DOUBLE|DECIMAL)\b/.test(type);
}

export function cellText(value: Value, type: string): string | null {
  if (value === null) return null;
  if (type === 'JSON') return stringifyExact(value);
  const scale = Number(/^DECIMAL\(\d+, ?(\d+)\)/.exec(type)?.[1] ?? 0);
  const text = String(value);
  if (scale === 0 || text.includes('e')) return text;
  const [whole, fraction = ''] = text.split('.');
  return `${whole}.${fraction.padEnd(scale, '0')}`;
}

export function timeText(time: number | null): string {
  if (time === null) return 'before any input';
  if (time >= END_OF_TIME) return 'at the end of its input';
  // Small times are more likely counts than dates in January 1970.
  return `at ${Math.abs(time) < 1e9 ? `time ${time}` : `${new Date(time).toISOString().slice(0, -5).replace('T', ' ')} UTC`}`;
}

export function counted(count: number, noun: string): string {
  return `${count.toLocaleString('en-US')} ${noun}${count === 1 ? '' : 's'}`;
}

/** A length of time, to three figures at most. */
export function lengthText(millis: number): string {
  const [size, unit] = UNITS.find(([each]) => millis >= 2 * each || (each === 1000 && millis >= each)) ?? [1, 'ms'];
  return `${Number((millis / size).toPrecision(3))} ${unit}`;
}

/** For each source that has a clock: the lateness in force, and how late its rows have been. */
export function latenessNotes({ inputs }: QueryStatus): string[] {
  return inputs.flatMap(({ name, lateness, learnedLateness, late, mostLate }) => {
    if (lateness === undefined) return [];
    const seen =
      late > 0 ? `${counted(late, 'row')} came late, by up to ${lengthText(mostLate)}` : 'no row has been late';
    return `${name} has a${learnedLateness ? ' learned' : ''} lateness of ${lengthText(lateness)}, and ${seen}.`;
  });
}

/** Why a query has no rows to show, in a few sentences. */
export function whyEmpty(query: QueryStatus): string[] {
  const { status, message, inputs, waitingFor, waiting, kind, setAside, missedWindow } = query;
  if (status === 'failed' || status === 'retrying' || status === 'paused') return [message];
  const unread = inputs.filter(({ share = 1 }) => share < 1 && status !== 'finished').map(({ name }) => name);
  if (unread.length > 0 && waitingFor.every((name) => unread.includes(name)))
    return [`It is still reading ${unread.join(' and ')}, and has no result yet.`];
  const reasons = inputs.map(({ name, rows, setAside: bad }) => {
    if (bad > 0) return `${name} has given ${counted(rows, 'row')}, and ${counted(bad, 'record')} could not be read.`;
    return rows === 0
      ? `${name} has no rows${status === 'finished' ? '' : ' yet'}.`
      : `${name} has given ${counted(rows, 'row')}.`;
  });
  const failed = inputs.reduce((rest, input) => rest - input.setAside, setAside);
  if (failed > 0) reasons.push(`${counted(failed, 'row')} failed in an expression.`);
  if (missedWindow > 0) reasons.push(`${counted(missedWindow, 'row')} came too late for the window.`);
  if (status === 'finished')
    reasons.push(
      kind === 'relation' ? 'Its inputs have ended, and so any window has emptied.' : 'Its inputs have ended.',
    );
  else if (inputs.every(({ rows }) => rows > 0) && failed === 0)
    reasons.push(
      kind === 'relation'
        ? 'No row that is in its windows now meets its conditions.'
        : 'No event so far meets its conditions, or no window has closed.',
    );
  if (waitingFor.length === 0) return reasons;
  const until = waiting && inputs.some(({ rows }) => rows > 0) ? [waiting.reason] : [];
  return [`It is waiting for more from ${waitingFor.join(' and ')}.`, ...until, ...reasons];
}
