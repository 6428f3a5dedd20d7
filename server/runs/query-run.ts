import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import { givesUpOnRows, takesFinalDecisions } from '../../planner/physical/properties.js';
import type { Batch } from '../../runtime/batch/batch.js';
import type { BlockOrder } from '../../runtime/checkpoint/blocks.js';
import type { Decision } from '../../runtime/checkpoint/decisions.js';
import type { Recovery } from '../../runtime/checkpoint/snapshot.js';
import type { KafkaSettings } from '../../runtime/connectors/kafka/settings.js';
import type { Pipe } from '../../runtime/connectors/pipe.js';
import type { Reader } from '../../runtime/connectors/reader.js';
import type { CheckpointListener } from '../../runtime/engine/checkpoint-gatherer.js';
import type { Engine } from '../../runtime/engine/engine.js';
import type { Execution } from '../../runtime/engine/execution.js';
import type { Reject } from '../../runtime/formats/records.js';
import type { Swapped, SwapRequest } from '../../runtime/handover/swapper.js';
import type { RunOptions, Whereabouts, WorkerStats } from '../../runtime/messages/messages.js';
import type { Failure } from '../../runtime/query-failure.js';
import type { Recent } from '../../runtime/statistics/recent-rows.js';
import { RejectList } from '../catalog/reject-list.js';
import type { Log } from '../log.js';
import { publicTime } from '../results/collection.js';
import { Parents } from '../results/parents.js';
import { type KeptRow, keepMissed, type SourceHost } from './missed-rows.js';
import { untilPrecise } from './precision.js';
import { completeFromLog, completeFromTopic } from './whole-records.js';

/** What a plan runs on. */
export interface Host extends SourceHost {
  readonly engine: Engine;
  readonly log: Log;
  readonly options: KafkaSettings & { readonly pipe?: Pipe; readonly isScript?: boolean };
}

export interface Consumer {
  /** Whole instants, netted, in time order. A promise holds the query back until it settles. */
  rows(batch: Batch, output: number): void | Promise<void>;
  /** Every change before `watermark` has been given. */
  progress?(watermark: number, output: number): void;
  /** For the rows that running queries hold. */
  readonly readers?: ReadonlyMap<Source, Reader>;
  /** For a run that is one of several with the same place in the named queries that it reads. */
  readonly parents?: Parents;
  /** Rows that failed in an expression. */
  rejected?(rejects: readonly Reject[], count: number, where?: Whereabouts): void;
  /** Their values are complete once `whole` has settled. */
  missed?(rows: readonly KeptRow[], whole: Promise<unknown>): void;
}

/** What makes a run one that can be replayed. */
export interface Journal extends Recovery {
  record(decisions: readonly Decision[]): Promise<void>;
}

/** One execution of a plan: how far it has come, how it ended, and the rows that it set aside. */
export class QueryRun {
  /** Every change before this has reached the consumer. */
  watermark = -Infinity;
  isOver = false;
  failure?: Failure;
  /** Whether a worker died while at work on it. */
  killedWorker = false;
  readonly ended: Promise<void>;
  /** The rows that failed in an expression, or missed their window. */
  readonly rejects = new RejectList();
  readonly parents: Parents;
  private readonly execution: Execution;

  constructor(host: Host, plan: PhysicalPlan, options: RunOptions, consumer: Consumer, journal?: Journal) {
    let finish = (): void => undefined;
    this.ended = new Promise((resolve) => {
      finish = resolve;
    });
    this.parents =
      consumer.parents ?? new Parents(host, plan, () => ({ names: () => [], paces: host.options.isScript }));
    // A script's named queries start with their readers, and end by themselves.
    const openParent = this.parents.opener(host.options.isScript ? {} : options);
    this.execution = host.engine.start(
      plan,
      { isPatient: takesFinalDecisions(plan), ...options },
      {
        rows: (given, output) => {
          if (this.watermark === Infinity) return undefined;
          const last = untilPrecise(plan, given);
          const batch = last ?? given;
          const consumed = consumer.rows(batch, output);
          if (!this.plan.outputs) this.watermark = Math.max(this.watermark, batch.lastStart + 1);
          if (last) this.endEarly();
          consumer.progress?.(last ? Infinity : batch.lastStart + 1, output);
          return consumed;
        },
        progress: (watermark, output, least) => {
          this.watermark = Math.max(this.watermark, least);
          consumer.progress?.(watermark, output);
        },
        rejected: (source, rejects, count, where) => {
          const entry = source && host.entryOf(source);
          if (entry?.log) completeFromLog(source as Source, entry.log, rejects);
          else if (entry) {
            const added = entry.rejects.addUnlessSeen(rejects).filter(({ isPartial }) => isPartial);
            if (added.length > 0) entry.rejects.awaitValues(completeFromTopic(source as Source, host.options, added));
            return;
          }
          this.rejects.add(rejects, count);
          consumer.rejected?.(rejects, count, where);
        },
        missed: (given) => {
          const rows = givesUpOnRows(this.plan) ? given : given.filter(({ where }) => where);
          const { kept, whole } = keepMissed(host, this.plan, rows);
          this.rejects.addMissed(kept, whole);
          consumer.missed?.(kept, whole);
        },
        ended: (failure, killedWorker = false) => {
          this.isOver = true;
          this.failure = failure && { code: failure.code, message: failure.message };
          this.killedWorker = killedWorker;
          if (failure?.stack) host.log.error({ stack: failure.stack }, failure.message);
          if (!consumer.parents) this.parents.release();
          finish();
        },
        openLog: (source, decoded, from) =>
          consumer.readers?.get(source) ??
          openParent(source, decoded, from) ??
          host.entryOf(source)?.log?.reader(source, decoded, options.bounded === true, from) ??
          (host.options.pipe as Pipe).reader(source, decoded),
        record: async (decisions) => journal?.record(decisions),
      },
      journal,
    );
  }

  private endEarly(): void {
    this.watermark = Infinity;
    void this.execution.stats(true).then(() => this.execution.end());
  }

  /** The last instant whose changes have all been given, or null before any input. */
  get time(): number | null {
    return publicTime(this.watermark - 1);
  }

  /** It has neither ended, nor been left by an engine that closed. */
  get isAlive(): boolean {
    return !this.execution.isOver;
  }

  /** The workers that it may use. */
  get roster(): readonly number[] {
    return this.execution.placement.roster;
  }

  /** The one that runs now. */
  get plan(): PhysicalPlan {
    return this.execution.plan;
  }

  swap(request: SwapRequest): Promise<Swapped | undefined> {
    return this.execution.swap(request);
  }

  /** Runs `work` while it stands between two instants. Gives nothing if it did not come to stand. */
  freeze<Result>(signal: AbortSignal, work: () => Promise<Result>): Promise<Result | undefined> {
    return this.execution.freeze(signal, work);
  }

  /** Moves each source's time on to the one given for it, if any. A row that is earlier is then late. */
  push(times: readonly (number | undefined)[]): void {
    void this.execution.push(times);
  }

  /** Under these Kafka consumer groups. */
  showAs(groups: readonly string[]): void {
    this.execution.showAs(groups);
  }

  setPatient(isPatient: boolean): void {
    void this.execution.setPatient(isPatient);
  }

  recent(): Promise<readonly (Recent | undefined)[]> {
    return this.execution.recent();
  }

  stats(withKeys?: boolean): Promise<WorkerStats[]> {
    return this.execution.stats(withKeys);
  }

  writeBlocks(order: BlockOrder): Promise<void> {
    return this.execution.writeBlocks(order);
  }

  writeSavepoints(areWanted: boolean): Promise<void> {
    return this.execution.writeSavepoints(areWanted);
  }

  checkpoint(listener: CheckpointListener): void {
    this.execution.checkpoint(listener);
  }

  stop(reason: Failure): void {
    this.execution.end(reason);
  }
}
