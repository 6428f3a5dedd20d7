/** All that a node has for as long as it has one seat. None of it is any use in the next. */
import type { Duplex } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { Mail } from '../../runtime/cluster/mail.js';
import { SeatWorkers } from '../../runtime/cluster/seat-workers.js';
import type { View } from '../../runtime/cluster/seats.js';
import type { ClusterTopics } from '../../runtime/cluster/topics.js';
import type { ServiceOptions } from '../service/options.js';
import { ClusterStore, type Tenure } from './cluster-store.js';
import { Coordinator } from './coordinator.js';
import type { Replica } from './replica.js';
import { TUNNELS, Tunnels } from './tunnels.js';

/** For how long the last words of a coordinator that is shutting down may take to leave. */
const FAREWELL_MILLIS = 1000;

export interface MembershipHost {
  readonly settings: Omit<ServiceOptions, 'store'>;
  readonly topics: ClusterTopics;
  readonly replica: Replica;
  holdsLease(): boolean;
  /** Closes the membership, and asks for another seat. */
  giveUp(membership: Membership, error: unknown): void;
  /** It is being tried again. */
  failed(error: unknown, topic: string): void;
}

export class Membership implements Tenure {
  readonly mail: Mail;
  readonly tunnels: Tunnels;
  private readonly workers: SeatWorkers;
  private readonly ending = new AbortController();
  /** On the coordinator. It gives nothing if that could not be started. */
  private readonly opening?: Promise<Coordinator | undefined>;
  private coordinator?: Coordinator;

  constructor(
    public view: View,
    private readonly host: MembershipHost,
  ) {
    this.mail = new Mail(host.topics, view, {
      receive: (from, to, bytes) =>
        to === TUNNELS ? this.tunnels.receive(from, bytes) : this.workers.receive(to, bytes),
      broken: (reason) => this.giveUp(new Error(reason)),
      failed: host.failed,
    });
    this.workers = new SeatWorkers(host.settings, view, this.mail, () => this.mayAct());
    this.tunnels = new Tunnels(this.mail, (connection) => void this.accept(connection));
    if (view.nodes) this.opening = this.coordinate().catch((error) => void this.giveUp(error));
    this.sweep();
  }

  get ended(): AbortSignal {
    return this.ending.signal;
  }

  get isCoordinator(): boolean {
    return this.opening !== undefined;
  }

  mayAct(): boolean {
    return this.host.holdsLease() && !this.ended.aborted;
  }

  giveUp(error: unknown): void {
    this.host.giveUp(this, error);
  }

  update(view: View): void {
    const hasGrown = view.seats.some(({ id }) => !this.view.seats.some((seat) => seat.id === id));
    this.view = view;
    this.mail.update(view);
    this.workers.update(view);
    this.tunnels.keepOnly(view.seats);
    if (hasGrown) void this.opening?.then((coordinator) => coordinator?.spread());
    this.sweep();
  }

  /** Checkpoints them, and tells their subscribers. */
  async stopQueries(): Promise<void> {
    await this.coordinator?.service.stopQueries();
    const deadline = Date.now() + FAREWELL_MILLIS;
    while (!this.mail.isIdle && Date.now() < deadline) await sleep(10);
  }

  /** From the call on, it publishes and writes nothing. */
  async close(): Promise<void> {
    this.ending.abort();
    this.tunnels.keepOnly([]);
    this.mail.close();
    await Promise.all([this.coordinator?.close(), this.workers.close()]);
  }

  private async coordinate(): Promise<Coordinator | undefined> {
    const { settings, topics, replica } = this.host;
    const store = await ClusterStore.open(topics, replica, this);
    this.coordinator = await Coordinator.open(settings, topics.name, store, this.workers, () => this.view);
    if (!this.ended.aborted) return this.coordinator;
    await this.coordinator.close();
    return undefined;
  }

  private async accept(connection: Duplex): Promise<void> {
    const coordinator = await this.opening;
    if (coordinator && !connection.destroyed && this.mayAct()) coordinator.accept(connection);
    else connection.destroy();
  }

  private sweep(): void {
    if (this.isCoordinator) this.host.topics.sweep(this.view).catch(() => undefined);
  }
}
