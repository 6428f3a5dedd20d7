/**
 * Writes a query's changes somewhere else, each exactly once.
 *
 * A destination takes whole instants, together with the time of the last, all or nothing. A replay gives the same
 * changes as the run before it, so after any failure it is enough to ask the destination how far it has come, and to
 * leave out everything up to there.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import type { SinkDefinition } from '../../planner/logical/define-sink.js';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { QueryFailure } from '../../runtime/workers/query-failure.js';
import type { RunningQuery } from '../queries/running-query.js';
import { UniqueKeys } from './unique-keys.js';

const LONGEST_RETRY_MILLIS = 2000;

/** Its errors say, as a sentence without its full stop, what cannot be written and why. */
export interface Destination {
  /** Gives the time through which it has every change. It is called again after a failure and a `close`. */
  open(): Promise<number>;
  /** The batches follow one another in time, and none is empty. */
  write(batches: readonly Batch[]): Promise<void>;
  close(): Promise<void>;
}

interface Waiting {
  readonly batch?: Batch;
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

  /** Opens the destination now, so that a mistake shows before the first row does. */
  start({ result }: Pick<RunningQuery, 'result'>): void {
    this.keys?.add(result.rows());
    this.flushed().catch(() => undefined);
  }

  /** Resolves when the changes are committed. */
  accept(batch: Batch): Promise<void> {
    this.keys?.check(batch);
    return this.enqueue(batch);
  }

  flushed(): Promise<void> {
    return this.enqueue(undefined);
  }

  async close(reason = new QueryFailure('sink_closed', 'The sink has been closed.')): Promise<void> {
    this.closure ??= reason;
    for (const { reject } of this.waiting.splice(0)) reject(this.closure);
    if (!this.isWriting) await this.destination.close();
  }

  private enqueue(batch: Batch | undefined): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.closure) return reject(this.closure);
      this.waiting.push({ batch, resolve, reject });
      if (!this.isWriting) void this.drain();
    });
  }

  /** What gathers during one write goes into the next. */
  private async drain(): Promise<void> {
    this.isWriting = true;
    for (let failures = 0; this.waiting.length > 0; ) {
      try {
        await this.writeWaiting();
        [this.problem, failures] = [undefined, 0];
      } catch (error) {
        [this.problem, this.through] = [(error as Error).message, undefined];
        await this.destination.close();
        if (++failures >= this.mostFailures) await this.close(new QueryFailure('unwritable_sink', `${this.problem}.`));
        if (!this.closure) await sleep(Math.min(LONGEST_RETRY_MILLIS, 25 * 2 ** failures));
      }
    }
    this.isWriting = false;
    if (this.closure) await this.destination.close();
  }

  private async writeWaiting(): Promise<void> {
    this.through ??= await this.destination.open();
    const { through, waiting } = this;
    const count = waiting.length;
    const batches = waiting.flatMap(({ batch }) =>
      batch && batch.size > 0 && batch.lastStart > through
        ? [batch.slice(batch.countThrough(through), batch.size)]
        : [],
    );
    if (batches.length > 0) await this.destination.write(batches);
    this.through = batches.at(-1)?.lastStart ?? through;
    for (const { size } of batches) this.written += size;
    for (const { resolve } of waiting.splice(0, count)) resolve();
  }
}
