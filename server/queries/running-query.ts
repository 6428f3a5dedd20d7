import type { PhysicalPlan } from '../../planner/physical/plan.js';
import { type Failure, QueryFailure } from '../../runtime/workers/query-failure.js';
import { Signal } from '../signal.js';
import { ChangeLog } from './change-log.js';
import { CurrentResult, shownChanges } from './current-result.js';
import { type Host, QueryRun } from './query-run.js';
import { RowEncoder } from './row-encoder.js';

export const EVENTS_IN_SNAPSHOT = 1000;

/** A continuous query in the service: its current result, and the recent changes that subscribers read. */
export class RunningQuery {
  readonly encoder: RowEncoder;
  readonly result: CurrentResult;
  readonly changes: ChangeLog;
  readonly changed = new Signal();
  run?: QueryRun;
  /** A subscriber that left before this time may have seen another history than the one that is held now. */
  private trustedFrom = -Infinity;

  /** With `unplanned`, the query could not be planned again after a restart, and `plan` is empty. */
  constructor(
    readonly plan: PhysicalPlan,
    private readonly unplanned?: Failure,
  ) {
    this.encoder = new RowEncoder(plan.columns);
    this.result = new CurrentResult(plan, EVENTS_IN_SNAPSHOT);
    this.changes = new ChangeLog(this.encoder);
  }

  get failure(): Failure | undefined {
    return this.unplanned ?? this.run?.failure;
  }

  get time(): number | null {
    return this.run?.time ?? null;
  }

  start(host: Host, isRestart: boolean): void {
    const { plan, result } = this;
    if (this.unplanned) return;
    // Only a lone embedded log records every decision that the wall clock had a part in.
    const replaysExactly =
      plan.sources.length <= 1 &&
      plan.sources.every(
        ({ connector, kind, timeColumn }) =>
          connector.kind === 'embedded' && (kind === 'stream' || timeColumn !== undefined),
      );
    if (isRestart && !replaysExactly) this.trustedFrom = Date.now();
    this.run = new QueryRun(
      host,
      plan,
      {},
      {
        rows: (batch) => {
          result.apply(batch);
          this.changes.append(shownChanges(plan, batch));
          if (result.bytes <= host.engine.settings.memoryLimit) return;
          throw new QueryFailure(
            'out_of_memory',
            "The query's result outgrew the memory limit. Shorten its windows, or raise --memory-limit.",
          );
        },
        changed: () => this.changed.notify(),
      },
    );
  }

  /** Whether every change after `time` can be given. From the very start, any history is whole. */
  canResume(time: number): boolean {
    return time >= this.changes.droppedThrough && (time === -Infinity || time >= this.trustedFrom);
  }
}
