/** An embedded log's clocks: one for prompt queries and, if its writers give the times, one for patient queries. */
import type { Source } from '../../planner/physical/plan.js';
import type { Progress, RowTimes } from '../../runtime/time/progress.js';
import { dependsOnPatience } from '../../runtime/time/rules.js';
import { type ClockState, StreamClock } from '../../runtime/time/stream-clock.js';

const ONE_PARTITION = new Map([[0, 0]]);

export interface SavedClocks {
  readonly clock: ClockState;
  /** Not there before format 6. */
  readonly patientClock?: ClockState;
}

export interface BothProgress extends Progress {
  readonly patient?: Progress;
}

export class LogClocks {
  private readonly prompt: StreamClock;
  private readonly patient?: StreamClock;
  private readonly all: readonly StreamClock[];

  constructor(
    private readonly source: Source,
    now: number,
    saved?: SavedClocks,
  ) {
    const restored = (state?: ClockState): ClockState | undefined =>
      state && { partitions: [[0, { latest: state.latest }]], ...state };
    this.prompt = new StreamClock(source, false, now, restored(saved?.clock));
    if (dependsOnPatience(source))
      this.patient = new StreamClock(source, true, now, restored(saved?.patientClock ?? saved?.clock));
    this.all = this.patient ? [this.prompt, this.patient] : [this.prompt];
    for (const clock of this.all) clock.follow(ONE_PARTITION, now);
  }

  get state(): SavedClocks {
    return { clock: this.prompt.state, patientClock: this.patient?.state };
  }

  stamp(rows: RowTimes, now: number, isPatient: boolean): Float64Array | undefined {
    const clock = isPatient ? this.patient : this.prompt;
    clock?.revise(now);
    const starts = clock?.stamp(rows, now);
    // The log stores each row's time, so it journals nothing.
    clock?.takeVerdicts();
    return starts;
  }

  promise(time: number): void {
    for (const clock of this.all) clock.promise(time);
  }

  /** After a restart. Weir was last known to run at `aliveAt`. */
  resume(now: number, aliveAt?: number): void {
    for (const clock of this.all) clock.resume(now, this.hasWriterTimes, aliveAt);
  }

  absent(millis: number, now: number): void {
    for (const clock of this.all) clock.absent(millis, now, this.hasWriterTimes);
  }

  /** It `isQuiet` if no row is on its way in. */
  progress(now: number, isQuiet: boolean): BothProgress {
    const [prompt, patient] = this.all.map((clock) => {
      if (isQuiet) clock.drained(0, now);
      clock.revise(now);
      return clock.progress(now);
    });
    return { ...prompt, patient };
  }

  private get hasWriterTimes(): boolean {
    return this.source.timeColumn !== undefined;
  }
}
