/** Keeps on disk what one graph needs to go on after a crash. `runtime/checkpoint` explains the protocol. */

import { setTimeout as sleep } from 'node:timers/promises';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import { sum } from '../../planner/sum.js';
import { type BlockOrder, BlockWriter } from '../../runtime/checkpoint/blocks.js';
import type { Decision } from '../../runtime/checkpoint/decisions.js';
import { type Chunks, decodeState, encodeState } from '../../runtime/checkpoint/encoding.js';
import type { Parts } from '../../runtime/checkpoint/snapshot.js';
import { inputsIn } from '../../runtime/messages/messages.js';
import type { LogState } from '../embedded/log-reader.js';
import type { Log } from '../log.js';
import type { CursorState } from '../results/cursor.js';
import type { Journal, QueryRun } from '../runs/query-run.js';
import type { Store } from '../storage/store.js';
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

/** What a run has given to its queries. A checkpoint must not get ahead of what is stored of that. */
export interface Published {
  /** Rows that have been given are being withheld, so no checkpoint can be stored now. */
  readonly isWithheld: boolean;
  /** The size of what `save` gives. */
  readonly bytes: number;
  /** What goes into the checkpoint itself. It is encoded at once. */
  save(): unknown;
  /** Stores the rest, as it is now or later. */
  store(): Promise<void>;
  /** Called once. There are no chunks before the first checkpoint. */
  restore(chunks?: Chunks): void;
}

export interface Recovered extends Journal {
  readonly plan: PhysicalPlan;
}

export class Checkpointer {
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
    private readonly published: Published,
    private readonly first: PhysicalPlan,
    private readonly identity: { readonly id: string; readonly name: string },
    private readonly host: { readonly store: Store; readonly log: Log },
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

  /** What the next run goes on from. The first call also restores what the query had published. */
  async recover(): Promise<Recovered> {
    const { plan, parts, decisions } = await this.lend(async (latest) => latest);
    if (!this.isRestored) this.published.restore(parts.get(RESULT_PART));
    this.isRestored = true;
    return { plan, parts, decisions, record: (made) => this.record(made) };
  }

  /** Gives `work` the latest checkpoint, whose files stay until that is done. */
  async lend<Result>(work: (latest: Omit<Recovered, 'record'>) => Promise<Result>): Promise<Result> {
    // Whatever a run has left on its way to disk must be there first.
    await this.journalTurns.idle;
    return this.checkpointTurns.take(async () => {
      const { first } = this;
      const { parts, decisions } = await this.checkpoints.load((message) => {
        this.damage.push(message);
        this.host.log.warn({ query: this.identity.name }, message);
      });
      const later = parts.get(PLAN_PART);
      return work({ plan: later ? withSources(decodeState(later), first.sources) : first, parts, decisions });
    });
  }

  forgetEarlier(): Promise<void> {
    return this.checkpointTurns.take(() => this.checkpoints.forgetEarlier());
  }

  /** Gives whether the query, as it is now, is on disk. Without a run, the query has finished under `plan`. */
  checkpoint(run: QueryRun | undefined, plan: PhysicalPlan, asSavepoint = false): Promise<boolean> {
    return this.attempt(async () => {
      const workers = (await run?.stats()) ?? [];
      const inputs = inputsIn(workers);
      const mark = String([run?.watermark, this.recorded, ...inputs.map(({ rows, setAside }) => rows + setAside)]);
      const copies = mark === this.lastSeen.mark && plan === this.lastSeen.plan ? this.lastSeen.copies : 0;
      if (copies >= COPIES && !asSavepoint) return true;
      const held = sum(
        workers.flatMap(({ tasks }) => tasks),
        ({ stateBytes }) => stateBytes,
      );
      const order = this.checkpoints.orderBlocks(held + this.published.bytes);
      if (order) await run?.writeBlocks(order);
      if (asSavepoint) await run?.writeSavepoints(true);
      const saving = run
        ? this.take(run, order)
        : this.save(this.checkpoints.cut(), new Map(), [], plan, order && { order, blocks: [] });
      const isSaved = await saving.finally(() =>
        Promise.all([this.checkpoints.sweep(), asSavepoint && run?.writeSavepoints(false)]),
      );
      if (isSaved) this.lastSeen = { mark, plan, copies: copies + 1 };
      return isSaved;
    });
  }

  /** Runs `store` between two checkpoints. What a full disk keeps out now is written with the next. */
  between(store: () => Promise<void>): Promise<void> {
    return this.checkpointTurns.take(async () => {
      if (!this.isClosed && !this.published.isWithheld) await store().catch(() => undefined);
    });
  }

  close(): void {
    this.isClosed = true;
    this.checkpoints.close();
  }

  private attempt(work: () => Promise<boolean>): Promise<boolean> {
    return this.checkpointTurns.take(async () => {
      try {
        const isSaved = !this.isClosed && !this.published.isWithheld && (await work());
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
          logEntries = positions.map((position) => placeIn(position?.state));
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
    if (this.published.isWithheld) return false;
    const writer = ofTasks && new BlockWriter(ofTasks.order, 'main');
    const parts = new Map([...tasks, [RESULT_PART, encodeState(this.published.save(), [], writer)]]);
    const written = ofTasks && { ...ofTasks, blocks: [...ofTasks.blocks, ...(writer?.takeBlocks() ?? [])] };
    if (plan !== this.first) parts.set(PLAN_PART, encodeState(withoutSources(plan)));
    await this.published.store();
    await this.checkpoints.save(number, parts, logEntries, written);
    this.host.log.debug({ query: this.identity.name, bytes: this.status.bytes }, 'Took a checkpoint.');
    return true;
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

export function placeIn(state: unknown): number {
  const { entry, through } = (state ?? {}) as Partial<LogState & CursorState>;
  return entry ?? through ?? 0;
}
