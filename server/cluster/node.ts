/**
 * One node of a cluster. Kafka does all that is hard about that, and nodes speak to nobody else.
 *
 *     who is there      a consumer group, whose assignor deals out seats (runtime/cluster/seats.ts)
 *     who decides       the coordinator, which has the catalog's partition. It runs the service, as a lone server does
 *     who works         every node's workers, as one pool. Their messages go through a topic for each seat
 *     what is kept      the service's store, in compacted topics that are written in transactions
 *     who answers       any node, by passing the request on to the coordinator
 *
 * To the service, a node that has gone is some workers that have died, and a new coordinator is a restart after a crash.
 * A node that cannot be sure that it is still in the group gives its seat up before it does anything else.
 */
import { createHash, randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { hostname, tmpdir } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { assignSeats, type Claim, claimOf, type NodeFacts, type View } from '../../runtime/cluster/seats.js';
import { ClusterTopics } from '../../runtime/cluster/topics.js';
import { describeKafkaError } from '../../runtime/connectors/kafka/errors.js';
import { GroupMember } from '../../runtime/connectors/kafka/group.js';
import { FAULTS_ONLY, type Log } from '../log.js';
import type { ServiceOptions } from '../service/options.js';
import { Signal } from '../signal.js';
import { leadChanged, WeirError } from '../weir-error.js';
import { Membership, type MembershipHost } from './membership.js';
import { Replica } from './replica.js';

const RETRY_MILLIS = 1000;

export interface ClusterSettings {
  readonly name: string;
  /** After so many milliseconds of silence a node is taken for dead. */
  readonly timeout: number;
}

export class ClusterNode {
  readonly facts: NodeFacts;
  readonly log: Log;
  /** Rejects if the node cannot go on. */
  readonly failure: Promise<never>;
  private readonly topics: ClusterTopics;
  private readonly seated = new Signal();
  private membership?: Membership;
  private replica?: Replica;
  private member?: GroupMember<Claim, View>;
  /** The seat that it last gave up, which a rebalance that was under way may still offer it. */
  private spent?: string;
  private sentBefore = 0;
  private problem?: string;
  private fail: (error: unknown) => void = () => undefined;
  private isClosed = false;

  constructor(
    private readonly settings: Omit<ServiceOptions, 'store'>,
    private readonly cluster: ClusterSettings,
  ) {
    const { workers, memoryLimit, functionsPath } = settings;
    const functions = createHash('sha256').update(functionsPath ? readFileSync(functionsPath) : '');
    const build = `${createRequire(import.meta.url)('#package').version} ${functions.digest('hex').slice(0, 16)}`;
    this.facts = { id: `n_${randomBytes(4).toString('hex')}`, host: hostname(), workers, memoryLimit, build };
    this.log = settings.log ?? FAULTS_ONLY;
    this.topics = new ClusterTopics(settings, cluster.name);
    this.failure = new Promise((_, reject) => {
      this.fail = reject;
    });
    // It is waited for only once the node's port is open.
    this.failure.catch(() => undefined);
    this.join().catch(this.fail);
  }

  /** Its seat, if it is sure of one. */
  get current(): Membership | undefined {
    return this.membership?.mayAct() ? this.membership : undefined;
  }

  /** To other nodes. */
  get sentBytes(): number {
    return this.sentBefore + (this.membership?.mail.sentBytes ?? 0);
  }

  /** It waits for about as long as a rebalance can take. */
  async whenSeated(millis = this.cluster.timeout): Promise<Membership> {
    const deadline = Date.now() + millis;
    while (!this.current && !this.isClosed && Date.now() < deadline) await this.seated.wait(deadline - Date.now());
    const { current, problem } = this;
    if (current) return current;
    const message = `This node is not in its cluster for now${problem ? `: ${problem}` : ''}.`;
    throw new WeirError(503, 'not_ready', message, 'Try again shortly, or ask another node.');
  }

  async close(): Promise<void> {
    const { membership } = this;
    this.isClosed = true;
    this.seated.notify();
    await this.vacate();
    await this.member?.leave();
    if (membership)
      await Promise.race([
        this.topics.removeExchange(membership.view.own.id).catch(() => undefined),
        sleep(RETRY_MILLIS, undefined, { ref: false }),
      ]);
    await this.replica?.close();
  }

  private async join(): Promise<void> {
    const { topics, settings } = this;
    const catalog = topics.stored('catalog');
    const failed = (error: unknown, topic = catalog): void =>
      this.report(describeKafkaError(error, topic, settings, 'used'));
    while (!this.isClosed && !(await topics.createStored().then(() => true, failed))) await sleep(RETRY_MILLIS);
    if (this.isClosed) return;
    this.replica = new Replica(topics, settings.spill?.directory ?? tmpdir(), this.fail);
    const host: MembershipHost = {
      settings,
      topics,
      replica: this.replica,
      holdsLease: () => this.member?.holdsLease() ?? false,
      giveUp: (membership, error) => this.giveUp(membership, error),
      failed,
    };
    this.member = new GroupMember(settings, topics.prefix, catalog, this.cluster.timeout, {
      claim: () => claimOf(this.facts, this.current?.view),
      assign: assignSeats,
      assigned: (view) => this.sit(view, host),
      lapsed: () => this.giveUp(this.membership, new Error('Kafka has not heard from it in time')),
      failed: (error) => {
        if ((error as { type?: string }).type !== 'INVALID_SESSION_TIMEOUT') return failed(error);
        const hint = "Choose one from the broker's group.min.session.timeout.ms to its group.max.session.timeout.ms.";
        this.fail(new WeirError(400, 'invalid_option', 'Kafka refuses the --cluster-timeout.', hint));
      },
    });
  }

  private sit(view: View, host: MembershipHost): void {
    const { own, seats, generation } = view;
    if (this.isClosed) return;
    if (own.id === this.spent) {
      this.member?.rejoin();
      return;
    }
    if (this.membership?.view.own.id === own.id) this.membership.update(view);
    else {
      void this.vacate();
      this.membership = new Membership(view, host);
    }
    this.problem = undefined;
    const facts = {
      node: this.facts.id,
      generation,
      nodes: seats.length,
      isCoordinator: this.membership.isCoordinator,
    };
    this.log.info(facts, `The cluster has ${seats.length} node${seats.length === 1 ? '' : 's'}.`);
    if (own.workers === 0)
      this.log.warn(
        facts,
        "This node runs no tasks, since its version or its --functions differ from the coordinator's.",
      );
    this.seated.notify();
  }

  private giveUp(membership: Membership | undefined, error: unknown): void {
    if (!membership || membership !== this.membership) return;
    void this.vacate();
    if (error instanceof WeirError && error.code !== leadChanged().code) {
      this.fail(error);
      return;
    }
    this.log.warn(
      { node: this.facts.id },
      `This node gives up its tasks, and joins its cluster anew: ${(error as Error).message}.`,
    );
    this.member?.rejoin();
  }

  private async vacate(): Promise<void> {
    const { membership } = this;
    if (!membership) return;
    [this.sentBefore, this.membership, this.spent] = [this.sentBytes, undefined, membership.view.own.id];
    await membership.close().catch(({ message, stack }: Error) => this.log.error({ stack }, message));
  }

  private report(problem: string): void {
    if (problem !== this.problem)
      this.log.warn({ node: this.facts.id }, `Kafka cannot be reached: ${problem}. Weir keeps trying.`);
    this.problem = problem;
  }
}
