import { close, ftruncate } from 'node:fs';
import { createRequire } from 'node:module';
import { MessageChannel, Worker } from 'node:worker_threads';
import { openNameless } from '../memory/spill-file.js';
import { Mailer } from '../messages/mailer.js';
import { forWorkers, type Message, type WorkerSettings } from '../messages/messages.js';
import type { Export, Introduction, WorkerData } from './worker.js';

export interface PoolListener {
  receive(message: Message): void;
  /** A worker has died, while at work on `run` if on any. If it is still on the roster, later messages reach a new one. */
  lost(worker: number, message: string, run?: number): void;
}

/** The workers, as the main thread sees them. */
export interface Pool {
  /** Their addresses, in the order in which tasks are dealt to them. */
  readonly roster: readonly number[];
  post(worker: number, message: Message): void;
  close(): Promise<void>;
}

/** For the threads of one node of a cluster. The main thread that they answer to is that of the node whose `first` is 0. */
export interface Abroad {
  readonly first: number;
  /** Takes a parcel for an address on another node. */
  forward(to: number, bytes: Uint8Array): void;
}

export type CreatePool = (settings: WorkerSettings, listener: PoolListener) => Pool;

/** A program that was given to Node.js as text has arguments with which no worker can start. */
function inheritedArguments(): string[] | undefined {
  return process.execArgv.some((argument) => argument.startsWith('--input-type')) ? [] : undefined;
}

/** It is only a fault once some state has to spill. */
function spillFileIn(directory: string): number | Error {
  try {
    return openNameless(directory);
  } catch (error) {
    return error as Error;
  }
}

/** A thread that ends leaves its mappings behind, and they would keep the file's room on disk. */
function discard(descriptor: number): void {
  ftruncate(descriptor, () => close(descriptor));
}

/** Worker threads, each with a direct port to every other, so that rows never pass through the main thread. */
export class ThreadPool implements Pool {
  readonly roster: readonly number[];
  private readonly threads = new Map<number, Worker>();
  private readonly mailer = new Mailer((worker) => this.threads.get(worker) as Worker);
  private isFlushDue = false;
  private isClosed = false;

  constructor(
    private readonly settings: WorkerSettings,
    private readonly listener: PoolListener,
    private readonly abroad?: Abroad,
  ) {
    this.roster = Array.from({ length: settings.workers }, (_, worker) => (abroad?.first ?? 0) + worker);
    this.spawn();
  }

  post(worker: number, message: Message): void {
    this.mailer.post(worker, message);
    if (this.isFlushDue) return;
    this.isFlushDue = true;
    queueMicrotask(() => {
      this.isFlushDue = false;
      if (this.isClosed) return;
      this.spawn();
      this.mailer.flush();
    });
  }

  /** A parcel from another node, which the worker itself unpacks. */
  postSerialized(worker: number, bytes: Uint8Array<ArrayBuffer>): void {
    if (this.isClosed) return;
    this.spawn();
    this.threads.get(worker)?.postMessage(bytes, [bytes.buffer]);
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await Promise.all([...this.threads.values()].map((thread) => thread.terminate()));
  }

  /** Starts those that are missing. */
  private spawn(): void {
    const { settings, threads, roster } = this;
    for (let worker = roster[0]; threads.size < roster.length; worker++) {
      if (threads.has(worker)) continue;
      const spillTo = settings.spill && spillFileIn(settings.spill.directory);
      const workerData: WorkerData = {
        worker,
        first: roster[0],
        settings: forWorkers(settings),
        running: new Int32Array(new SharedArrayBuffer(4)),
        spillTo,
      };
      const thread = new Worker(createRequire(import.meta.url).resolve('#worker'), {
        workerData,
        execArgv: inheritedArguments(),
      });
      thread.on('message', (parcel: Message[] | Export) => {
        if (Array.isArray(parcel)) for (const message of parcel) this.listener.receive(message);
        else this.abroad?.forward(parcel.to, parcel.bytes);
      });
      const onDeath = (reason: string): void => {
        if (this.isClosed || threads.get(worker) !== thread) return;
        threads.delete(worker);
        this.listener.lost(worker, `A worker thread died: ${reason}.`, workerData.running[0]);
      };
      thread.on('error', (error) => onDeath(error?.message ?? String(error)));
      if (typeof spillTo === 'number') thread.on('exit', () => discard(spillTo));
      thread.on('exit', (code) => onDeath(`it exited with code ${code}`));
      for (const [peer, other] of threads) {
        const { port1, port2 } = new MessageChannel();
        thread.postMessage({ peer, port: port1 } satisfies Introduction, [port1]);
        other.postMessage({ peer: worker, port: port2 } satisfies Introduction, [port2]);
      }
      threads.set(worker, thread);
    }
  }
}
