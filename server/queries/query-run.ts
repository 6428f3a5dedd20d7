import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { MAX_TIME } from '../../runtime/values/timestamps.js';
import type { Engine, Execution } from '../../runtime/workers/engine.js';
import type { RunOptions, WorkerStats } from '../../runtime/workers/messages.js';
import type { Failure } from '../../runtime/workers/query-failure.js';
import type { SourceEntry } from '../catalog/catalog.js';
import { RejectList } from '../catalog/reject-list.js';
import type { EmbeddedLog } from '../embedded/embedded-log.js';

/** What a plan runs on. */
export interface Host {
  readonly engine: Engine;
  entryOf(source: Source): SourceEntry;
}

export interface Consumer {
  /** Whole instants, netted, in time order. A promise holds the query back until it settles. */
  rows(batch: Batch): void | Promise<void>;
  changed?(): void;
}

/** One execution of a plan: how far it has come, how it ended, and the rows that it set aside. */
export class QueryRun {
  /** Every change before this has reached the consumer. */
  watermark = -Infinity;
  isOver = false;
  failure?: Failure;
  /** Rows that failed in an expression. */
  readonly rejects = new RejectList();
  readonly ended: Promise<void>;
  private readonly execution: Execution;

  constructor(host: Host, plan: PhysicalPlan, options: RunOptions, consumer: Consumer) {
    let finish = (): void => undefined;
    this.ended = new Promise((resolve) => {
      finish = resolve;
    });
    const advance = (watermark: number): void => {
      this.watermark = Math.max(this.watermark, watermark);
      consumer.changed?.();
    };
    this.execution = host.engine.start(plan, options, {
      rows: (batch) => {
        const consumed = consumer.rows(batch);
        advance(batch.lastStart + 1);
        return consumed;
      },
      progress: advance,
      rejected: (source, rejects, count) => {
        if (!source) this.rejects.add(rejects, count);
        else if (source.connector.kind === 'embedded') this.rejects.add(rejects);
        else host.entryOf(source).rejects.addUnlessSeen(rejects);
      },
      ended: (failure) => {
        this.isOver = true;
        this.failure = failure;
        consumer.changed?.();
        finish();
      },
      openLog: (source, decoded) => (host.entryOf(source).log as EmbeddedLog).reader(decoded, options.bounded === true),
    });
  }

  /** The last instant whose changes have all been given, or null before any input. */
  get time(): number | null {
    return publicTime(this.watermark - 1);
  }

  stats(): Promise<WorkerStats[]> {
    return this.execution.stats();
  }

  stop(reason: Failure): void {
    this.execution.end(reason);
  }
}

/** JSON has no infinities. The end of time is the last instant that a date can have. */
export function publicTime(time: number): number | null {
  return time === -Infinity ? null : Math.min(time, MAX_TIME);
}
