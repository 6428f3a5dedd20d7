import { type Restored, restoredFrom } from '../checkpoint/snapshot.js';
import { TopicShares } from '../connectors/kafka/topic-share.js';
import type { UserModule } from '../expr/user-functions.js';
import type { SpillFile } from '../memory/spill-file.js';
import { MAIN, type Message, type MessageOf, NO_RUN, type Post, type WorkerSettings } from '../messages/messages.js';
import { failureOf } from '../query-failure.js';
import { Memory } from '../tasks/memory-limit.js';
import type { Task } from '../tasks/task.js';
import { HostedQuery } from './hosted-query.js';

export interface ReadyTask {
  readonly run: number;
  readonly task: Task;
}

/** Everything that one worker runs. It has no loop of its own: whoever drives it chooses which task steps next. */
export class TaskHost {
  private readonly queries = new Map<number, HostedQuery>();
  /** For the runs whose state is still being read, the messages that have come meanwhile. */
  private readonly early = new Map<number, Message[]>();
  private readonly memory: Memory;
  /** The queries to which something has happened since they last had nothing to do. */
  private readonly stirred = new Set<number>();
  private readonly topics = new TopicShares();

  /** `wake` is called when there may be work. `running[0]` shows which run is at work, to blame it if the thread dies. */
  constructor(
    private readonly worker: number,
    private readonly settings: WorkerSettings,
    private readonly functions: UserModule,
    private readonly post: Post,
    private readonly wake: () => void,
    private readonly running: Int32Array = new Int32Array(1),
    spillFile?: SpillFile,
  ) {
    this.memory = new Memory(settings, spillFile);
  }

  receive(message: Message): void {
    const { run } = message;
    if (message.type === 'stop') this.stop(run);
    else if (message.type === 'prepare') this.prepare(message);
    else if (!this.early.get(run)?.push(message)) this.resume(run, (query) => query.receive(message));
  }

  /** Consumers come before their producers, so that rows leave as early as they can. What is not published waits for the rest. */
  ready(): ReadyTask[] {
    const ready: ReadyTask[] = [];
    for (const run of this.stirred) {
      const tasks = this.queries.get(run)?.tasks.filter((task) => task.isReady) ?? [];
      if (tasks.length === 0) this.stirred.delete(run);
      const published = tasks.filter(({ component }) => component.role !== 'warming');
      for (const task of (published.length > 0 ? published : tasks).reverse()) ready.push({ run, task });
    }
    return ready;
  }

  step({ run, task }: ReadyTask): void {
    this.guarded(run, (query) => {
      task.step();
      this.memory.stepped(query);
    });
  }

  /** A large state is read between the turns of the other queries. */
  private prepare(message: MessageOf<'prepare'>): void {
    const { run, parts } = message;
    const source = {
      directory: this.settings.checkpointDirectory,
      allocate: (bytes: number) => this.memory.allocate(bytes),
    };
    const [restoring, early] = [restoredFrom(parts, source), [] as Message[]];
    const goOn = (): void => {
      try {
        const next = this.early.has(run) ? restoring.next() : void restoring.return({ tasks: new Map() });
        if (!next) return;
        if (!next.done) return void setImmediate(goOn);
        this.host(message, next.value);
      } catch (error) {
        this.post(MAIN, { type: 'failed', run, failure: failureOf(error) });
      }
      this.early.delete(run);
      for (const each of early) this.receive(each);
      this.wake();
    };
    this.early.set(run, early);
    goOn();
  }

  private host({ run, plan, roster, options, parts }: MessageOf<'prepare'>, restored: Restored): void {
    const query = new HostedQuery(plan, roster, options, restored, {
      worker: this.worker,
      settings: this.settings,
      functions: this.functions,
      topics: this.topics,
      memory: this.memory,
      send: (to, body) => this.post(to, { ...body, run }),
      resume: (work) => this.resume(run, work),
    });
    this.queries.set(run, query);
    if (parts.size > 0) this.memory.settle(query);
    this.post(MAIN, { type: 'prepared', run });
  }

  private resume(run: number, work: (query: HostedQuery) => void): void {
    this.guarded(run, work);
    this.stirred.add(run);
    this.wake();
  }

  /** Whatever goes wrong in one query stops that query alone. */
  private guarded(run: number, work: (query: HostedQuery) => void): void {
    const query = this.queries.get(run);
    if (!query) return;
    this.running[0] = run;
    try {
      work(query);
      query.tend();
    } catch (error) {
      this.post(MAIN, { type: 'stats', run, stats: query.stats });
      this.post(MAIN, { type: 'failed', run, failure: failureOf(error) });
      this.stop(run);
    }
    this.running[0] = NO_RUN;
  }

  private stop(run: number): void {
    this.early.delete(run);
    const query = this.queries.get(run);
    if (!query) return;
    query.close();
    this.memory.forget(query);
    this.queries.delete(run);
  }
}
