/** Keeps on disk what one query needs to go on after a crash. `runtime/checkpoint` explains the protocol. */

import { setTimeout as sleep } from 'node:timers/promises';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import { sum } from '../../planner/sum.js';
import { type BlockOrder, BlockWriter } from '../../runtime/checkpoint/blocks.js';
import type { Decision } from '../../runtime/checkpoint/decisions.js';
import { decodeState, encodeState } from '../../runtime/checkpoint/encoding.js';
import type { Parts } from '../../runtime/checkpoint/snapshot.js';
import { inputsIn } from '../../runtime/workers/messages.js';
import type { LogState } from '../embedded/log-reader.js';
import type { Log } from '../log.js';
import type { Journal, QueryRun } from '../queries/query-run.js';
import type { RunningQuery, SavedQuery } from '../queries/running-query.js';
import type { Store, Writes } from '../storage/store.js';
import { Turns } from '../turns.js';
import type { Written } from './checkpoints.js';
import { Checkpoints } from './checkpoints.js';
import { withoutSources, withSources } from './stored-plan.js';

const [RESULT_PART, PLAN_PART] = ['result', 'plan'];
const RETRY_MILLIS = 500;
/** Once both kept checkpoints show a query as it is, it needs no more. */
const COPIES = 2;

export interface CheckpointStatus {
  /** When the latest was taken, by the wall clock. */
  readonly time: number | null;
  readonly bytes: number;
  /** Those of them that it wrote, and did not have from an earlier one. */
  readonly written: number;
  /** Why the last attempt failed, if it did. */
  readonly problem?: string;
}

/** `done` must be called if the writes succeed. */
export interface Update {
  readonly writes: Writes;
  done(): void;
  /** The rest, if there is too much to store without a pause. It is asked for once these writes are done. */
  next?(): Update;
}

/** What to store: everything new, only the queries that have never been stored here, or nothing but removals. */
export type Scope = 'all' | 'newcomers' | 'removals';

/** What a run has published, and is kept in the store. A checkpoint must not get ahead of it. */
export interface Published {
  /** Rows that have been given are being withheld, so no checkpoint can be stored now. */
  readonly isHeld: boolean;
  restore(watermark: number): void;
  /** Applies retention, and gives whether the store has what is no longer needed. */
  trim(): boolean;
  update(scope: Scope): Update;
}

export interface KeeperHost {
  readonly store: Store;
  readonly log: Log;
  /** Resolves when the query's sink has all that was published. */
  flushed(): Promise<void>;
}

export interface Recovered extends Journal {
  readonly plan: PhysicalPlan;
}

export class Keeper {
  readonly checkpoints: Checkpoints;
  readonly damage: string[] = [];
  /** Why the journal cannot be written, which holds the query. */
  blockage?: string;
  private problem?: string;
  private readonly journalTurns = new Turns();
  private readonly checkpointTurns = new Turns();
  private recorded = 0;
  private lastSeen: { mark: string; plan?: PhysicalPlan; copies: number } = { mark: '', copies: 0 };
  private isRestored = false;
  private isClosed = false;

  constructor(
    private query: RunningQuery,
    private published: Published,
    private readonly identity: { readonly id: string; readonly name: string },
    private readonly host: KeeperHost,
  ) {
    this.checkpoints = new Checkpoints(host.store, identity.id);
  }

  get status(): CheckpointStatus {
    const { latest } = this.checkpoints;
    const own = sum(latest?.lengths.flatMap(([, lengths]) => lengths) ?? [], Number);
    const bytes = own + sum(latest?.segments ?? [], ([, needed]) => needed);
    return { time: latest?.takenAt ?? null, bytes, written: own + (latest?.fresh ?? 0), problem: this.problem };
  }

  /** Resolves once no write that it has begun is under way. */
  get idle(): Promise<unknown> {
    return this.checkpointTurns.idle;
  }

  /** From now on its checkpoints have these. */
  follow(query: RunningQuery, published: Published): void {
    [this.query, this.published] = [query, published];
  }

  /** What the next run goes on from. The first call also restores what the query had published. */
  async recover(): Promise<Recovered> {
    // Whatever an earlier run left on its way to disk must be there first.
    await this.journalTurns.idle;
    const { parts, decisions } = await this.checkpointTurns.take(() =>
      this.checkpoints.load((message) => {
        this.damage.push(message);
        this.host.log.warn({ query: this.identity.name }, message);
      }),
    );
    const saved = parts.get(RESULT_PART);
    if (!this.isRestored && saved)
      this.query.restore(decodeState(saved, this.query.blockSource(this.host.store.files.directory)) as SavedQuery);
    if (!this.isRestored) this.published.restore(this.query.watermark);
    this.isRestored = true;
    const { plan: first } = this.query;
    const later = parts.get(PLAN_PART);
    const plan = later ? withSources(decodeState(later), first.sources) : first;
    return { plan, parts, decisions, record: (made) => this.record(made) };
  }

  /** Gives whether the query, as it is now, is on disk. Without a run, the query has finished under `plan`. */
  checkpoint(run: QueryRun | undefined, plan: PhysicalPlan): Promise<boolean> {
    return this.attempt(async () => {
      const workers = (await run?.stats()) ?? [];
      const inputs = inputsIn(workers);
      const mark = String([
        this.query.watermark,
        this.recorded,
        ...inputs.map(({ rows, setAside }) => rows + setAside),
      ]);
      const copies = mark === this.lastSeen.mark && plan === this.lastSeen.plan ? this.lastSeen.copies : 0;
      if (copies >= COPIES) return true;
      const held = sum(
        workers.flatMap(({ tasks }) => tasks),
        ({ stateBytes }) => stateBytes,
      );
      const order = this.checkpoints.orderBlocks(held + this.query.result.bytes);
      if (order) await run?.writeBlocks(order);
      const saving = run
        ? this.take(run, order)
        : this.save(this.checkpoints.cut(), new Map(), [], plan, order && { order, blocks: [] });
      const isSaved = await saving.finally(() => this.checkpoints.sweep());
      if (isSaved) this.lastSeen = { mark, plan, copies: copies + 1 };
      return isSaved;
    });
  }

  /** Applies retention to the changes, in memory and on disk. */
  async trim(): Promise<void> {
    if (this.published.trim()) await this.flush('removals');
  }

  /** Stores what has been published, without a checkpoint. What a full disk keeps out now is written next time. */
  flush(scope: Scope): Promise<void> {
    return this.checkpointTurns.take(async () => {
      if (this.isClosed || this.published.isHeld) return;
      await this.storeAllButLast(scope)
        .then(({ writes, done }) => this.host.store.write(writes).then(done))
        .catch(() => undefined);
    });
  }

  close(): void {
    this.isClosed = true;
    this.checkpoints.close();
  }

  private attempt(work: () => Promise<boolean>): Promise<boolean> {
    return this.checkpointTurns.take(async () => {
      try {
        const isSaved = !this.isClosed && !this.published.isHeld && (await work());
        if (isSaved) this.problem = undefined;
        return isSaved;
      } catch (error) {
        const { message } = error as Error;
        if (message !== this.problem && !this.isClosed)
          this.host.log.error({ query: this.identity.name }, `A checkpoint failed. ${message}`);
        this.problem = message;
        return false;
      }
    });
  }

  private take(run: QueryRun, order?: BlockOrder): Promise<boolean> {
    return new Promise((resolve, reject) => {
      let [number, logEntries] = [0, [] as number[]];
      run.checkpoint({
        cut: (positions) => {
          number = this.checkpoints.cut();
          logEntries = positions.map((position) => (position?.state as LogState | undefined)?.entry ?? 0);
        },
        done: (parts, problem, blocks = []) => {
          if (problem) reject(new Error(problem));
          else resolve(parts ? this.save(number, parts, logEntries, run.plan, order && { order, blocks }) : false);
        },
      });
    });
  }

  /** The result and the changes are taken together, before any more rows can come. */
  private async save(
    number: number,
    tasks: Parts,
    logEntries: readonly number[],
    plan: PhysicalPlan,
    ofTasks?: Written,
  ): Promise<boolean> {
    if (this.published.isHeld) return false;
    const writer = ofTasks && new BlockWriter(ofTasks.order, 'main');
    const parts = new Map([...tasks, [RESULT_PART, encodeState(this.query.save(), [], writer)]]);
    const written = ofTasks && { ...ofTasks, blocks: [...ofTasks.blocks, ...(writer?.takeBlocks() ?? [])] };
    if (plan !== this.query.plan) parts.set(PLAN_PART, encodeState(withoutSources(plan)));
    const { writes, done } = await this.storeAllButLast('all');
    // A replay starts after these changes, so the sink will not be given them again.
    await this.host.flushed();
    await this.checkpoints.save(number, parts, logEntries, writes, written);
    done();
    this.host.log.debug({ query: this.identity.name, bytes: this.status.bytes }, 'Took a checkpoint.');
    return true;
  }

  private async storeAllButLast(scope: Scope): Promise<Update> {
    let update = this.published.update(scope);
    for (; update.next; update = update.next()) {
      await this.host.store.write(update.writes);
      update.done();
      if (this.isClosed) throw new Error('The query has stopped.');
    }
    return update;
  }

  private record(decisions: readonly Decision[]): Promise<void> {
    const entry = this.checkpoints.entryFor(decisions);
    this.recorded++;
    return this.journalTurns.take(async () => {
      while (!this.isClosed) {
        const blockage = await this.host.store.write(entry).then(
          () => undefined,
          (error: Error) => error.message,
        );
        if (blockage && !this.blockage) this.host.log.error({ query: this.identity.name }, blockage);
        this.blockage = blockage;
        if (!blockage) return;
        await sleep(RETRY_MILLIS, undefined, { ref: false });
      }
    });
  }
}
