/** One node's worker threads as part of a cluster's. On the coordinator, it is also the pool of all of them. */
import { deserialize, serialize } from 'node:v8';
import { seatNumberOf } from '../exchange/wiring.js';
import { MAIN, type Message, type WorkerSettings } from '../messages/messages.js';
import { type Pool, type PoolListener, ThreadPool } from '../workers/thread-pool.js';
import type { Mail } from './mail.js';
import { addressesOf, firstAddressOf, rosterOf, type View } from './seats.js';

/** The address, on the coordinator, for word of a worker that has died. */
const OBITUARIES = -2;

export class SeatWorkers implements Pool {
  roster: readonly number[];
  /** The coordinator's engine. */
  listener?: PoolListener;
  private readonly threads: ThreadPool;

  /** `mayAct` says whether the seat is sure to be this node's still. */
  constructor(
    settings: WorkerSettings,
    private view: View,
    private readonly mail: Mail,
    private readonly mayAct: () => boolean,
  ) {
    this.roster = rosterOf(view.seats);
    this.threads = new ThreadPool(
      { ...settings, workers: view.own.workers },
      {
        receive: (message) => this.toEngine([message]),
        lost: (...death) => mail.send(0, OBITUARIES, serialize(death)),
      },
      { first: firstAddressOf(view.own), forward: (to, bytes) => mail.send(seatNumberOf(to), to, bytes) },
    );
  }

  update(view: View): void {
    const gone = this.view.seats.filter(({ id }) => !view.seats.some((seat) => seat.id === id));
    [this.view, this.roster] = [view, rosterOf(view.seats)];
    for (const worker of gone.flatMap(addressesOf)) this.listener?.lost(worker, 'A node has left the cluster.');
  }

  post(worker: number, message: Message): void {
    const seat = seatNumberOf(worker);
    if (seat === this.view.own.number) this.threads.post(worker, message);
    else this.mail.send(seat, worker, serialize([message]));
  }

  receive(to: number, bytes: Uint8Array<ArrayBuffer>): void {
    if (to === MAIN) this.toEngine(deserialize(bytes));
    else if (to === OBITUARIES) this.listener?.lost(...(deserialize(bytes) as Parameters<PoolListener['lost']>));
    else this.threads.postSerialized(to, bytes);
  }

  close(): Promise<void> {
    this.listener = undefined;
    return this.threads.close();
  }

  private toEngine(messages: readonly Message[]): void {
    if (this.mayAct()) for (const message of messages) this.listener?.receive(message);
  }
}
