/**
 * Writes a query's changes somewhere else, each exactly once.
 *
 * A destination commits changes together with how far they reach, all or nothing. A replay gives the same
 * changes as the run before it, so after any failure it is enough to ask the destination how far it has come, and to
 * leave out everything up to there.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import type { SinkDefinition } from '../../planner/logical/define-sink.js';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import { type Batch, bytesOf } from '../../runtime/batch/batch.js';
import type { Reject } from '../../runtime/formats/records.js';
import { QueryFailure } from '../../runtime/workers/query-failure.js';
import type { RunningQuery } from '../queries/running-query.js';
import { UniqueKeys } from './unique-keys.js';

const LONGEST_RETRY_MILLIS = 2000;
/** The query runs on while its changes are written, until this much is uncommitted. Its change log has the same memory. */
const MOST_WAITING_BYTES = 64 * 1024 * 1024;
/** What a batch holds on to beside its rows. */
const BATCH_OVERHEAD = 2048;
/** Each commit has a fixed cost. So after a large write, more is given a moment to gather, unless there is `enough`. */
const GATHERING = { afterBytes: 256 * 1024, millis: 100, enough: MOST_WAITING_BYTES / 4 };

export interface DestinationListener {
  /** It is still trying, but has been held up for a while. */
  delayed(problem: string): void;
  setAside(reject: Reject): void;
}

/** Its errors say, as a sentence without its full stop, what cannot be written and why. A QueryFailure is final. */
export interface Destination {
  /**
   * Gives the time through which it has every change. It is called again after a failure and a `close`. `hasWritten`
   * if an earlier run is known to have committed some.
   */
  open(listener: DestinationListener, hasWritten: boolean): Promise<number>;
  /** The batches follow one another in time, and none is empty. */
  write(batches: readonly Batch[]): Promise<void>;
  close(): Promise<void>;
  /** Whether it may be closed during a write, which then fails. */
  readonly isInterruptible?: boolean;
  readonly warnings?: readonly string[];
  /** How many rows it has left out. */
  readonly setAside?: number;
  /** Lets it leave out the row at which it waits, and gives whether there is one. */
  skip?(): boolean;
}

interface Waiting {
  readonly batch?: Batch;
  readonly committed: Promise<void>;
  readonly resolve: () => void;
  readonly reject: (error: unknown) => void;
}

export class Sink {
  /** Changes written since the server started. */
  written = 0;
  problem?: string;
  private readonly waiting: Waiting[] = [];
  private readonly keys?: UniqueKeys;
  private through?: number;
  private waitingBytes = 0;
  private rejects?: RunningQuery['rejects'];
  private failed?: (failure: QueryFailure) => void;
  /** Ends the gathering early. */
  private hurry?: () => void;
  private hasWritten = false;
  private isOpen = false;
  private isWriting = false;
  private closure?: QueryFailure;

  /** It gives up after `mostFailures` in a row. */
  constructor(
    readonly definition: SinkDefinition,
    plan: PhysicalPlan,
    private readonly destination: Destination,
    private readonly mostFailures = Infinity,
  ) {
    if (definition.mode === 'upserts' && plan.kind === 'relation')
      this.keys = new UniqueKeys(plan.columns, definition.key);
  }

  get warnings(): readonly string[] {
    return this.destination.warnings ?? [];
  }

  get setAside(): number {
    return this.destination.setAside ?? 0;
  }

  /** Opens the destination now, so that a mistake shows before the first row does. `failed` is told if it gives up. */
  start(
    { result, rejects, given }: Pick<RunningQuery, 'result' | 'rejects' | 'given'>,
    failed: (failure: QueryFailure) => void,
  ): void {
    [this.rejects, this.failed, this.hasWritten] = [rejects, failed, given > 0];
    this.keys?.add(result.rows());
    this.flushed().catch(() => undefined);
  }

  /** Gives a promise if the query should wait for it before it gives more. */
  accept(batch: Batch): Promise<void> | undefined {
    this.keys?.check(batch);
    this.waitingBytes += bytesOf(batch) + BATCH_OVERHEAD;
    const committed = this.enqueue(batch);
    if (this.waitingBytes > GATHERING.enough) this.hurry?.();
    committed.catch(() => undefined);
    // There is room again once the oldest has been committed.
    return this.closure || this.waitingBytes > MOST_WAITING_BYTES
      ? (this.waiting[0]?.committed ?? committed)
      : undefined;
  }

  /** Resolves when all that it has accepted is committed. */
  flushed(): Promise<void> {
    this.hurry?.();
    return this.enqueue(undefined);
  }

  /** Gives whether it was waiting at a row that it cannot write. */
  skip(): boolean {
    return this.closure === undefined && (this.destination.skip?.() ?? false);
  }

  async close(reason = new QueryFailure('sink_closed', 'The sink has been closed.')): Promise<void> {
    this.closure ??= reason;
    for (const { reject } of this.waiting.splice(0)) reject(this.closure);
    this.hurry?.();
    if (!this.isWriting || this.destination.isInterruptible) await this.destination.close();
  }

  private enqueue(batch: Batch | undefined): Promise<void> {
    if (this.closure) return Promise.reject(this.closure);
    let settle: Pick<Waiting, 'resolve' | 'reject'> | undefined;
    const committed = new Promise<void>((resolve, reject) => {
      settle = { resolve, reject };
    });
    this.waiting.push({ batch, committed, ...settle } as Waiting);
    if (!this.isWriting) void this.drain();
    return committed;
  }

  /** What gathers during one write goes into the next. */
  private async drain(): Promise<void> {
    this.isWriting = true;
    for (let failures = 0; this.waiting.length > 0; ) {
      try {
        const bytes = this.waitingBytes;
        await this.writeWaiting();
        [this.problem, failures] = [undefined, 0];
        if (bytes > GATHERING.afterBytes) await this.gather();
      } catch (error) {
        [this.problem, this.isOpen] = [(error as Error).message, false];
        await this.destination.close();
        if (error instanceof QueryFailure) await this.giveUp(error);
        else if (++failures >= this.mostFailures)
          await this.giveUp(new QueryFailure('unwritable_sink', `${this.problem}.`));
        if (!this.closure) await sleep(Math.min(LONGEST_RETRY_MILLIS, 25 * 2 ** failures));
      }
    }
    this.isWriting = false;
    if (this.closure) await this.destination.close();
  }

  private async giveUp(failure: QueryFailure): Promise<void> {
    if (this.closure) return;
    await this.close(failure);
    this.failed?.(failure);
  }

  private async gather(): Promise<void> {
    if (this.waitingBytes > GATHERING.enough || this.waiting.some(({ batch }) => !batch)) return;
    let timer: NodeJS.Timeout | undefined;
    await new Promise<void>((resolve) => {
      [this.hurry, timer] = [resolve, setTimeout(resolve, GATHERING.millis)];
    });
    clearTimeout(timer);
  }

  private async writeWaiting(): Promise<void> {
    if (!this.isOpen) await this.open();
    const { waiting, waitingBytes } = this;
    const count = waiting.length;
    const batches = this.unwritten();
    if (batches.length > 0) await this.destination.write(batches);
    this.through = batches.at(-1)?.lastStart ?? this.through;
    for (const { size } of batches) this.written += size;
    this.waitingBytes -= waitingBytes;
    for (const { resolve } of waiting.splice(0, count)) resolve();
  }

  private async open(): Promise<void> {
    const through = await this.destination.open(
      {
        delayed: (problem) => {
          this.problem = problem;
        },
        setAside: (reject) => this.rejects?.add([reject]),
      },
      this.hasWritten,
    );
    // A write that failed may have been committed all the same, in whole or in part.
    if (this.through !== undefined) for (const batch of this.unwritten()) this.written += batch.countThrough(through);
    // A topic that was made anew has forgotten how far it was, but what went to the old one is not written again.
    [this.through, this.isOpen] = [Math.max(through, this.through ?? through), true];
  }

  private unwritten(): Batch[] {
    const { through = -Infinity } = this;
    return this.waiting.flatMap(({ batch }) =>
      batch && batch.size > 0 && batch.lastStart > through
        ? [batch.slice(batch.countThrough(through), batch.size)]
        : [],
    );
  }
}
