/** The two ways in which a source's rows get their times: from a clock that the query keeps, or from the source's own. */
import type { Source } from '../../planner/physical/plan.js';
import type { Decision, Leniency } from '../checkpoint/decisions.js';
import type { Offsets } from '../checkpoint/position.js';
import { PROMPT } from './partition-clock.js';
import { Pauses } from './pauses.js';
import type { News, Progress, RowTimes } from './progress.js';
import { dependsOnPatience, rulesOf } from './rules.js';
import { type ClockState, StreamClock } from './stream-clock.js';
import type { Verdicts } from './wrong-clocks.js';

export interface Timing {
  readonly pauses: Pauses;
  readonly state: unknown;
  /** The partitions that its watermark is waiting for, if it can tell. */
  readonly holding?: readonly number[];
  setPatient(isPatient: boolean): void;
  /** See `StreamClock`. */
  follow(offsets: Offsets, now: number): void;
  revise(now: number): Leniency | undefined;
  stamp(rows: RowTimes, now: number): Float64Array;
  takeVerdicts(): Verdicts[];
  absent(millis: number, now: number, keptWritersWaiting: boolean): void;
  hear(news: News, now: number): Progress;
}

/** A file that is put in order first promises nothing until its end. Rows from standard input without times never wait. */
export function needsClock({ connector, kind, timeColumn }: Source): boolean {
  if (kind === 'table' && timeColumn === undefined) return false;
  if (connector.kind !== 'file') return connector.kind === 'kafka';
  return !connector.sortFirst || (connector.path === '-' && timeColumn === undefined);
}

/** For a topic, a pipe, or a file that streams. */
export class ReadTiming extends StreamClock implements Timing {
  constructor(source: Source, isPatient: boolean, now: number, saved: unknown, decisions: readonly Decision[]) {
    super(source, isPatient, now, saved as ClockState | undefined, decisions);
    if (saved) this.resume(now, false);
  }

  hear({ drained, unheard = [], isOutage = false, isRemade, areBrokerTimes }: News, now: number): Progress {
    if (isRemade) this.forgetOutages();
    if (areBrokerTimes !== undefined) this.noteBrokerTimes(areBrokerTimes);
    for (const [partition, at] of drained ?? []) this.drained(partition, at);
    for (const partition of unheard === 'all' ? this.partitionIds : unheard) this.unheard(partition, now, isOutage);
    return this.progress(now);
  }
}

interface KeptState {
  readonly leniency: Leniency;
  readonly paused: number;
}

/** For an embedded log, which has a clock for prompt queries and one for patient ones, and for sources that have just one. */
export class KeptTiming implements Timing {
  readonly pauses: Pauses;
  private leniency: Leniency;
  private steps: Extract<Decision, { kind: 'leniency' }>[];
  private watermark = -Infinity;

  constructor(
    private readonly source: Source,
    private isPatient: boolean,
    saved: unknown,
    decisions: readonly Decision[],
  ) {
    const { leniency = PROMPT, paused } = (saved ?? {}) as Partial<KeptState>;
    this.leniency = leniency;
    this.pauses = new Pauses(paused);
    this.steps = decisions
      .filter((each) => each.kind === 'leniency')
      .filter((each) => each.leniency.serial > leniency.serial);
  }

  get state(): KeptState {
    return { leniency: this.leniency, paused: this.pauses.learned };
  }

  setPatient(isPatient: boolean): void {
    this.isPatient = isPatient;
  }

  follow(offsets: Offsets): void {
    this.reach(offsets.get(0) ?? 0);
  }

  revise(): Leniency | undefined {
    this.reach(Infinity);
    const { isPatient, leniency, source } = this;
    if (isPatient === leniency.isPatient || !dependsOnPatience(source)) return undefined;
    this.leniency = { ...PROMPT, serial: leniency.serial + 1, isPatient };
    return this.leniency;
  }

  stamp({ size, offsets, times, patientTimes }: RowTimes): Float64Array {
    if (!patientTimes) return times;
    return times.subarray(0, size).map((time, row) => {
      this.reach(offsets[row]);
      return this.leniency.isPatient ? patientTimes[row] : time;
    });
  }

  takeVerdicts(): Verdicts[] {
    return [];
  }

  /** The source notices its own absences. */
  absent(): void {}

  hear(news: News): Progress {
    const { isPatient } = this.leniency;
    const { watermark, certain = watermark, silent, live, follows, outlook } = (isPatient && news.patient) || news;
    const learns = isPatient && rulesOf(this.source, true).mayLearn;
    const behind = Math.max(follows?.behind ?? 0, learns ? this.pauses.learned : 0);
    // A change from the one clock to the other must not take time back.
    this.watermark = dependsOnPatience(this.source) ? Math.max(this.watermark, watermark) : watermark;
    return { watermark: this.watermark, certain, silent, live, follows: follows && { ...follows, behind }, outlook };
  }

  private reach(offset: number): void {
    const { steps } = this;
    while (steps.length > 0 && (steps[0].offsets.get(0) ?? 0) <= offset) this.leniency = steps.splice(0, 1)[0].leniency;
  }
}
