/** What a source's options, and whether its reader is patient, say about waiting. All lengths are milliseconds. */
import type { Source } from '../../planner/physical/plan.js';

export const MINUTE = 60_000;
/** Nothing that Weir learns or grants by itself makes a query wait longer than this. */
export const LONGEST_WAIT = MINUTE;
const IDLE_TIMEOUT = 1000;

export interface Rules {
  /** As declared. */
  readonly lateness: number;
  /** Whether a patient query learns a lateness from the rows that come late. */
  readonly mayLearn: boolean;
  /** How long a silence is taken for a pause. */
  readonly wait: number;
  /** The option that sets `wait`. */
  readonly waitOption: 'patience' | 'idle_timeout';
  /** Whether the wait is the minute that a Kafka producer gets by default. */
  readonly awaitsProducer: boolean;
  readonly onSilence?: 'advance' | 'hold';
}

/** `areBrokerTimes` if Kafka itself stamped the rows, so that no producer can be holding earlier ones back. */
export function rulesOf(source: Source, isPatient: boolean, areBrokerTimes = false): Rules {
  const { lateness, idleTimeout, patience, onLate, onSilence, connector } = source;
  const hasWriterTimes = connector.kind === 'kafka' ? !areBrokerTimes : source.timeColumn !== undefined;
  const awaitsProducer =
    isPatient && connector.kind === 'kafka' && hasWriterTimes && (patience ?? idleTimeout) === undefined;
  return {
    lateness: lateness ?? 0,
    mayLearn: lateness === undefined && onLate === 'count' && hasWriterTimes,
    wait: patience ?? idleTimeout ?? (awaitsProducer ? LONGEST_WAIT : IDLE_TIMEOUT),
    waitOption: isPatient || patience !== undefined ? 'patience' : 'idle_timeout',
    awaitsProducer,
    onSilence,
  };
}

/** Whether a patient query can see this source's time pass otherwise than a prompt one. */
export function dependsOnPatience({ kind, connector, timeColumn }: Source): boolean {
  return connector.kind === 'kafka'
    ? kind === 'stream' || timeColumn !== undefined
    : connector.kind === 'embedded' && timeColumn !== undefined;
}

/** Twice what a row needed, so that the next may be later still. One that no wait could have saved teaches nothing. */
export function withMargin(needed: number): number {
  return needed > LONGEST_WAIT ? 0 : Math.min(LONGEST_WAIT, 2 * needed);
}
