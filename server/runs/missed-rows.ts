/** Keeps the rows that missed their window, and says what would have saved them. */
import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import { givesUpOnRows, updatesWindows } from '../../planner/physical/properties.js';
import { formatDuration } from '../../planner/sql/durations.js';
import type { KafkaSettings } from '../../runtime/connectors/kafka/settings.js';
import { kafkaOffsetOf } from '../../runtime/formats/generations.js';
import type { InputStats, MissedRow } from '../../runtime/messages/messages.js';
import { formatTimestamp } from '../../runtime/values/timestamps.js';
import type { SourceEntry } from '../catalog/catalog.js';
import type { Missed, RejectList } from '../catalog/reject-list.js';
import type { ResultHost } from '../results/parents.js';
import { completeFromLog, completeFromResult, completeFromTopic } from './whole-records.js';

const ROUNDINGS = [3_600_000, 60_000, 1000, 100, 10, 1];

export interface SourceHost extends ResultHost {
  readonly options: KafkaSettings;
  /** Gives nothing for the rows of a named query. */
  entryOf(source: Source): SourceEntry | undefined;
}

export interface KeptRow extends Missed, Pick<MissedRow, 'where'> {
  /** The name of its source, if that is known. */
  readonly from?: string;
}

/** Adds them to their sources' rejects, and gives them for the queries' own, with when their values will be whole. */
export function keepMissed(
  host: SourceHost,
  { sources }: PhysicalPlan,
  rows: readonly MissedRow[],
): { kept: KeptRow[]; whole: Promise<unknown> } {
  const kept: KeptRow[] = rows.flatMap(({ source, reject, lateBy, where }) =>
    source === undefined ? { key: `${reject.message} ${reject.record}`, reject, lateBy, where } : [],
  );
  const completions = sources.map((source, index) => {
    const own = rows.filter((row) => row.source === index);
    if (own.length === 0) return undefined;
    const [entry, parent] = [host.entryOf(source), host.resultOf(source)];
    if (parent) completeFromResult(source, parent, own);
    const listed = own.map(({ reject, lateBy, where }): KeptRow => {
      const { partition, offset = 0, record, message } = reject;
      const key = parent ? `${source.name} ${message} ${record}` : `${source.name} ${partition} ${offset}`;
      return {
        key,
        reject: { ...reject, offset: parent ? undefined : kafkaOffsetOf(offset) },
        lateBy,
        where,
        from: source.name,
      };
    });
    const rejects = listed.map(({ reject }) => reject);
    if (entry?.log) completeFromLog(source, entry.log, rejects);
    const whole = source.connector.kind === 'kafka' ? completeFromTopic(source, host.options, rejects) : undefined;
    entry?.rejects.addMissed(listed, whole);
    kept.push(...listed);
    return whole;
  });
  return { kept, whole: Promise.all(completions) };
}

/** `inputs` are the declared streams behind the query, as far as their clocks are known. */
export function warningsOfMissed(
  rejects: RejectList | undefined,
  inputs: readonly InputStats[],
  plan: PhysicalPlan,
): string[] {
  const { mostLateBy = 0, missedCount = 0 } = rejects ?? {};
  if (missedCount === 0) return [];
  const late = inputs.filter((input) => input.late > 0);
  const mends = (late.length > 0 ? late : inputs).flatMap(({ name, outlook, extent, mostLate }) => {
    if (!outlook) return [];
    const by = Math.min(mostLateBy, mostLate || Infinity);
    const lateness = `lateness = '${roundedUp(Math.max(extent.neededLateness, by))}'`;
    return `${lateness}${extent.hasPaused ? ` or, for a producer that pauses, patience = '${roundedUp(outlook.wait + by)}'` : ''} on ${name}`;
  });
  const mend = mends.length > 0 ? mends.join(', and ') : `a lateness that is ${roundedUp(mostLateBy)} longer`;
  const what = givesUpOnRows(plan)
    ? 'late, so a session or a join may have been decided without them'
    : 'too late for their window';
  const keep = updatesWindows(plan) ? 'a longer KEEP, or ' : '';
  return [`Some rows came ${what}, and are kept among the rejects. They would have been in time with ${keep}${mend}.`];
}

export function warningsOfRowsAhead({ name, outlook }: InputStats): string[] {
  if (outlook?.earliestAhead === undefined) return [];
  return [
    `${name}: a row at ${formatTimestamp(outlook.earliestAhead)} is far ahead of the others, so its clock may be wrong. It waits for its own time.`,
  ];
}

/** To a whole unit, as one would write it. */
function roundedUp(millis: number): string {
  const unit = ROUNDINGS.find((each) => millis >= each) ?? 1;
  return formatDuration(Math.ceil(millis / unit) * unit).toLowerCase();
}
