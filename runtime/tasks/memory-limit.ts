/** Keeps the state of one worker's queries within its share of the memory limit. */
import { collectGarbage, freeSoon } from '../memory/collect.js';
import { type Durable, sizeOf } from '../memory/durable.js';
import { evict } from '../memory/evict.js';
import type { SpillFile } from '../memory/spill-file.js';
import type { WorkerSettings } from '../messages/messages.js';
import { QueryFailure } from '../query-failure.js';
import type { Task } from './task.js';

const MEGABYTE = 2 ** 20;
/** State is measured after a step for each task, or where there is room, for each so many bytes of that. */
const [BYTES_PER_STEP, MOST_STEPS, STEPS_PER_TASK] = [4 * MEGABYTE, 64, 8];
/**
 * The parts of the share at which spilling first starts, starts again, and stops. An array needs its room twice while it
 * grows, and the system is slow to take back what has been freed.
 */
const [FIRST_HIGH_WATER, HIGH_WATER, LOW_WATER] = [0.6, 0.4, 0.25];
/** What cannot spill is let be up to this, however low the limit. */
const ALWAYS_ALLOWED = 16 * MEGABYTE;
const WORTH_ANOTHER_TRY = 1.1;

interface Holder {
  readonly tasks: readonly Task[];
  readonly incoming?: readonly Durable[];
}

interface Account {
  stepsLeft: number;
  inMemory: number;
  onDisk: number;
}

export class Memory {
  private readonly share: number;
  private readonly accounts = new Map<Holder, Account>();
  /** Each task's rows in, at the last round. */
  private readonly rowsSeen = new WeakMap<Task, number>();
  /** Each task's state, when it was last measured. */
  private readonly bytesSeen = new WeakMap<Task, number>();
  private inMemory = 0;
  private onDisk = 0;
  /** What the last round left in memory. */
  private unspillable = 0;
  /** What a query that has no account yet has taken. */
  private restored = 0;

  /** Without a `file`, a query that outgrows the share is stopped. */
  constructor(
    private readonly settings: WorkerSettings,
    private readonly file?: SpillFile,
  ) {
    this.share = settings.memoryLimit / settings.workers;
  }

  /** Throws if the query must stop. */
  stepped(query: Holder): void {
    if (--this.accountOf(query).stepsLeft === 0) this.settle(query);
  }

  /** Throws if the query must stop. */
  settle(query: Holder): void {
    const { file, share, settings } = this;
    const account = this.measure(query);
    this.restored = 0;
    this.unspillable = Math.min(this.unspillable, this.inMemory);
    if (file && this.inMemory > Math.max(this.highWater, WORTH_ANOTHER_TRY * this.unspillable)) this.makeRoom(file);
    if (account.inMemory > (file ? Math.max(share, ALWAYS_ALLOWED) : share))
      throw file?.problem ?? outgrown('state', settings, false);
    if (account.onDisk > (settings.spill?.limit ?? 0) / settings.workers) throw outgrown('state', settings, true);
    const room = file ? this.highWater - this.inMemory : share - account.inMemory;
    // Where what cannot spill is already too much, measuring often would not help.
    const { length: tasks } = query.tasks;
    const roomy = Math.min(Math.ceil(room / BYTES_PER_STEP), MOST_STEPS + STEPS_PER_TASK * tasks);
    account.stepsLeft = room < 0 ? MOST_STEPS : Math.max(1, Math.min(MOST_STEPS, tasks), roomy);
  }

  /** While a query's state passes to another plan, the copy goes to disk once the two are too much for the memory. */
  fitIncoming({ incoming = [] }: Holder): void {
    const { file, share } = this;
    const { stateBytes, spilledBytes } = sizeOf(incoming);
    const room = Math.max(this.highWater - this.inMemory, LOW_WATER * share);
    const excess = stateBytes - spilledBytes - room;
    if (file && excess > 0) evict(incoming, excess + room / 2, share, file);
  }

  /** For an array that a checkpoint is about to fill. Its query must be settled next. */
  allocate(bytes: number): ArrayBuffer {
    const onDisk = this.inMemory + this.restored + bytes > this.highWater ? this.file?.offer(bytes) : undefined;
    if (!onDisk) this.restored += bytes;
    return onDisk ?? new ArrayBuffer(bytes);
  }

  forget(query: Holder): void {
    const { inMemory, onDisk } = this.accountOf(query);
    this.inMemory -= inMemory;
    this.onDisk -= onDisk;
    this.accounts.delete(query);
    freeSoon(onDisk);
  }

  private get highWater(): number {
    return this.share * (this.onDisk > 0 ? HIGH_WATER : FIRST_HIGH_WATER);
  }

  private accountOf(query: Holder): Account {
    const account = this.accounts.get(query) ?? { stepsLeft: 1, inMemory: 0, onDisk: 0 };
    this.accounts.set(query, account);
    return account;
  }

  private measure(query: Holder): Account {
    const account = this.accountOf(query);
    this.inMemory -= account.inMemory;
    this.onDisk -= account.onDisk;
    [account.inMemory, account.onDisk] = [0, 0];
    for (const task of query.tasks) {
      const { stateBytes, spilledBytes } = sizeOf(task.operators);
      this.bytesSeen.set(task, stateBytes);
      account.inMemory += stateBytes - spilledBytes;
      account.onDisk += spilledBytes;
    }
    this.inMemory += account.inMemory;
    this.onDisk += account.onDisk;
    return account;
  }

  /** The coldest task is the one that has had the fewest rows since the last round, for each byte that it holds. */
  private makeRoom(file: SpillFile): void {
    const queries = [...this.accounts.keys()];
    const tasks = queries.flatMap((query) =>
      query.tasks.map((task) => {
        const { rowsIn } = task.chain.counts;
        const heat = (1 + rowsIn - (this.rowsSeen.get(task) ?? 0)) / (1 + (this.bytesSeen.get(task) ?? 0));
        this.rowsSeen.set(task, rowsIn);
        return { task, heat };
      }),
    );
    const before = this.inMemory;
    let wanted = this.inMemory - LOW_WATER * this.share;
    for (const { task } of tasks.sort((a, b) => a.heat - b.heat))
      if (wanted > 0) wanted -= evict(task.operators, wanted, this.share, file);
    for (const query of queries) this.measure(query);
    this.unspillable = this.inMemory;
    if (before - this.inMemory > ALWAYS_ALLOWED) collectGarbage();
  }
}

export function outgrown(
  what: 'state' | 'result',
  { memoryLimit, spill }: WorkerSettings,
  isOnDisk: boolean,
): QueryFailure {
  const [code, name, limit] = isOnDisk
    ? ['out_of_disk', 'spill', spill?.limit ?? 0]
    : ['out_of_memory', 'memory', memoryLimit];
  const share = what === 'state' ? 'its share of ' : '';
  return new QueryFailure(
    code,
    `The query's ${what} outgrew ${share}the ${name} limit of ${Math.round(limit / MEGABYTE)} MB. Shorten its windows, or raise --${name}-limit.`,
  );
}
