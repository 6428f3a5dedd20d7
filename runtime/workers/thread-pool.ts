import { createRequire } from 'node:module';
import { setFlagsFromString } from 'node:v8';
import { MessageChannel, type MessagePort, Worker } from 'node:worker_threads';
import { Mailer } from './mailer.js';
import type { Message, WorkerSettings } from './messages.js';
import type { WorkerData } from './worker.js';

export interface PoolListener {
  receive(message: Message): void;
  /** The workers have lost all their queries. The pool can be used again. */
  lost(reason: string): void;
}

/** The workers, as the main thread sees them. */
export interface Pool {
  post(worker: number, message: Message): void;
  close(): Promise<void>;
}

export type CreatePool = (settings: WorkerSettings, listener: PoolListener) => Pool;

/**
 * V8 collects a whole heap each time some 64 MB of buffers have been made, which here is many times a second. State is
 * not on the heap, so one short pause costs a quarter of what marking in steps does. The larger budget spares compiling
 * code that runs only once for each batch.
 */
const ENGINE_FLAGS = ['--no-incremental-marking', '--interrupt-budget=500000'];

/** Worker threads, each with a direct port to every other, so that rows never pass through the main thread. */
export class ThreadPool implements Pool {
  private threads: Worker[] = [];
  private readonly mailer = new Mailer((worker) => this.threads[worker]);
  private isFlushDue = false;

  constructor(
    private readonly settings: WorkerSettings,
    private readonly listener: PoolListener,
  ) {
    for (const flag of ENGINE_FLAGS) setFlagsFromString(flag);
    this.spawn();
  }

  post(worker: number, message: Message): void {
    this.mailer.post(worker, message);
    if (this.isFlushDue) return;
    this.isFlushDue = true;
    queueMicrotask(() => {
      this.isFlushDue = false;
      if (this.threads.length === 0) this.spawn();
      this.mailer.flush();
    });
  }

  async close(): Promise<void> {
    this.mailer.flush();
    await Promise.all(this.threads.splice(0).map((thread) => thread.terminate()));
  }

  private spawn(): void {
    const { settings } = this;
    const peers = Array.from({ length: settings.workers }, (): (MessagePort | undefined)[] => []);
    for (let a = 0; a < settings.workers; a++) {
      for (let b = 0; b < a; b++) ({ port1: peers[a][b], port2: peers[b][a] } = new MessageChannel());
    }
    const program = createRequire(import.meta.url).resolve('#worker');
    this.threads = peers.map((ports, worker) => {
      const workerData: WorkerData = { worker, settings, peers: ports };
      const thread = new Worker(program, { workerData, transferList: ports.filter((port) => port !== undefined) });
      thread.on('message', (parcel: Message[]) => {
        for (const message of parcel) this.listener.receive(message);
      });
      thread.on('error', (error) => this.onDeath(thread, error.message));
      thread.on('exit', (code) => this.onDeath(thread, `it exited with code ${code}`));
      return thread;
    });
  }

  /** Every query has tasks on every worker, so the others are replaced too. */
  private onDeath(thread: Worker, reason: string): void {
    if (!this.threads.includes(thread)) return;
    void this.close();
    this.listener.lost(reason);
  }
}
