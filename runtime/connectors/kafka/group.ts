/**
 * One member of a consumer group, with an assignor of the caller's. kafkajs's own consumer gives a member nothing but its
 * partitions, and does not say for how long those are sure to be its own, so this speaks the group protocol itself.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { Brokers } from './brokers.js';
import { typeOf } from './errors.js';
import { check, consumerProtocol, errorOf, type Given, type Reply, request } from './protocol/kafkajs.js';
import type { KafkaSettings } from './settings.js';

const BEATS_PER_TIMEOUT = 20;
/** The rest is for clocks that go at different speeds. */
const LEASED_SHARE = 0.9;
const RETRY_MILLIS = 200;
/** A broker's first group takes a moment to be set up. */
const FAILURES_IGNORED = 5;
const ASSIGNOR = 'weir-sticky';

type GroupRequest = 'JoinGroup' | 'SyncGroup' | 'Heartbeat' | 'LeaveGroup';

export interface Assignment<Share> {
  /** Of the group's topic. */
  readonly partitions: readonly number[];
  readonly share: Share;
}

/** Claims and shares are JSON. */
export interface GroupProtocol<Claim, Share> {
  claim(): Claim;
  /** Runs on one member, and gives an assignment for each claim. */
  assign(claims: readonly Claim[], generation: number): Assignment<Share>[];
  assigned(share: Share): void;
  /** The group may have gone on without this member, so its share is void. */
  lapsed(): void;
  /** It is being tried again. */
  failed(error: unknown): void;
}

export class GroupMember<Claim, Share> {
  private memberId = '';
  private leasedUntil?: number;
  private wantsToRejoin = false;
  private brokers: Brokers;
  private failures = 0;
  private isClosed = false;
  private readonly watch: NodeJS.Timeout;

  /** The broker takes a member for dead after `timeout` milliseconds of silence. */
  constructor(
    private readonly settings: KafkaSettings,
    private readonly groupId: string,
    private readonly topic: string,
    private readonly timeout: number,
    private readonly protocol: GroupProtocol<Claim, Share>,
  ) {
    this.brokers = new Brokers(settings);
    this.watch = setInterval(() => this.holdsLease(), timeout / BEATS_PER_TIMEOUT);
    void this.stayInGroup();
  }

  /** Whether the broker must still count it as a member. A process that has been frozen learns otherwise here first. */
  holdsLease(): boolean {
    if (this.leasedUntil === undefined) return false;
    if (performance.now() < this.leasedUntil) return true;
    this.lapse();
    return false;
  }

  /** With a new claim. */
  rejoin(): void {
    this.wantsToRejoin = true;
  }

  async leave(): Promise<void> {
    const { groupId, memberId } = this;
    [this.isClosed, this.leasedUntil] = [true, undefined];
    clearInterval(this.watch);
    if (memberId) await this.ask('LeaveGroup', { groupId, memberId }, this.timeout / 5).catch(() => undefined);
    this.brokers.close();
  }

  private lapse(): void {
    if (this.leasedUntil === undefined) return;
    [this.leasedUntil, this.wantsToRejoin] = [undefined, true];
    this.protocol.lapsed();
  }

  private async stayInGroup(): Promise<void> {
    while (!this.isClosed) {
      try {
        await this.beat(await this.join());
      } catch (error) {
        const type = typeOf(error);
        if (type === 'UNKNOWN_MEMBER_ID') {
          this.memberId = '';
          this.lapse();
        } else if (
          !['REBALANCE_IN_PROGRESS', 'ILLEGAL_GENERATION', 'MEMBER_ID_REQUIRED'].includes(type) &&
          !this.isClosed
        ) {
          if (++this.failures > FAILURES_IGNORED) this.protocol.failed(error);
          this.brokers.close();
          this.brokers = new Brokers(this.settings);
          await sleep(RETRY_MILLIS);
        }
      }
    }
  }

  private ask<Name extends GroupRequest>(name: Name, given: Given<Name>, millis: number): Promise<Reply<Name>> {
    const { brokers } = this;
    const isHeld = name === 'JoinGroup' || name === 'SyncGroup';
    const answer = brokers.atCoordinator('group', this.groupId, async (address) => {
      const reply = await brokers.send(address, request(name, given, isHeld ? millis : 0));
      // A newcomer is first only told its id, with which it must ask again.
      if ('memberId' in reply && errorOf(reply).type === 'MEMBER_ID_REQUIRED') this.memberId = reply.memberId;
      check(reply);
      return reply;
    });
    return inTime(answer, millis);
  }

  /** Gives the generation. */
  private async join(): Promise<number> {
    const { groupId, topic, timeout, protocol } = this;
    const { MemberMetadata, MemberAssignment } = consumerProtocol();
    const encoded = (value: unknown): Buffer => Buffer.from(JSON.stringify(value));
    this.wantsToRejoin = false;
    const metadata = MemberMetadata.encode({ version: 0, topics: [topic], userData: encoded(protocol.claim()) });
    const own = { groupId, sessionTimeout: timeout, rebalanceTimeout: timeout, memberId: this.memberId };
    const offer = { protocolType: 'consumer', groupProtocols: [{ name: ASSIGNOR, metadata }] };
    const { generationId, memberId, members } = await this.ask('JoinGroup', { ...own, ...offer }, 2 * timeout);
    this.memberId = memberId;

    // Only the group's leader is told of the members.
    const claims = members.map(({ memberMetadata }) =>
      JSON.parse(String(MemberMetadata.decode(memberMetadata)?.userData)),
    );
    const groupAssignment = (claims.length > 0 ? protocol.assign(claims, generationId) : []).map(
      ({ partitions, share }, at) => ({
        memberId: members[at].memberId,
        memberAssignment: MemberAssignment.encode({
          version: 0,
          assignment: { [topic]: [...partitions] },
          userData: encoded(share),
        }),
      }),
    );
    const askedAt = performance.now();
    const { memberAssignment } = await this.ask(
      'SyncGroup',
      { groupId, generationId, memberId, groupAssignment },
      2 * timeout,
    );
    if (this.isClosed) return generationId;
    this.renew(askedAt);
    if (this.holdsLease()) protocol.assigned(JSON.parse(String(MemberAssignment.decode(memberAssignment)?.userData)));
    return generationId;
  }

  private async beat(groupGenerationId: number): Promise<void> {
    const { groupId, memberId, timeout } = this;
    while (!this.wantsToRejoin && !this.isClosed) {
      const askedAt = performance.now();
      await this.ask('Heartbeat', { groupId, groupGenerationId, memberId }, timeout);
      if (this.holdsLease()) this.renew(askedAt);
      await sleep(timeout / BEATS_PER_TIMEOUT, undefined, { ref: false });
    }
  }

  private renew(askedAt: number): void {
    this.holdsLease();
    [this.leasedUntil, this.failures] = [askedAt + LEASED_SHARE * this.timeout, 0];
  }
}

/** A connection that has been cut may never say so. */
function inTime<Result>(work: Promise<Result>, millis: number): Promise<Result> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new Error("the group's coordinator does not answer")), millis);
    work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}
