/**
 * Carries bytes from seat to seat, each message once and in order, through the receiver's topic.
 *
 * A sender has one record on its way to each receiver, and puts in the next whatever has gathered meanwhile. It numbers its
 * records, and sends one again until the broker has it. The receiver drops those that it has had.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import type { KafkaRecord } from '../connectors/kafka/records.js';
import { Appender } from '../connectors/kafka/write/appender.js';
import { FrameReader, FrameWriter } from './frames.js';
import type { Seat, View } from './seats.js';
import { Tail } from './tail.js';
import type { ClusterTopics } from './topics.js';

const RETRY_MILLIS = { first: 25, longest: 500 };
const TRIM_MILLIS = 5000;
/** A new seat's topic takes a moment to appear, so the first few failures say nothing. */
const FAILURES_IGNORED = 10;

export interface Recipient {
  receive(from: Seat, to: number, bytes: Uint8Array<ArrayBuffer>): void;
  /** Some message may have been lost, so the seat must be given up. */
  broken(reason: string): void;
  /** It is being tried again. */
  failed(error: unknown, topic: string): void;
}

interface Peer {
  readonly seat: Seat;
  readonly outgoing: FrameWriter;
  readonly incoming: FrameReader;
  sent: number;
  received: number;
  isSending: boolean;
  appender?: Appender;
}

type RecordKey = [sender: string, number: number, generation: number];

export class Mail {
  sentBytes = 0;
  private readonly peers = new Map<number, Peer>();
  private readonly tail: Tail;
  private readonly trimming: NodeJS.Timeout;
  private trimmed = 0;
  private onView?: () => void;
  private isClosed = false;

  constructor(
    private readonly topics: ClusterTopics,
    private view: View,
    private readonly recipient: Recipient,
  ) {
    const { id } = view.own;
    this.update(view);
    void this.retrying(
      topics.exchange(id),
      () => !this.isClosed,
      () => topics.createExchange(id),
    );
    this.tail = new Tail(topics.settings, topics.exchange(id), {
      take: (records) => this.take(records),
      missed: () => recipient.broken('records of its topic were deleted before it had read them'),
      failed: ({ message }) => recipient.broken(message),
    });
    this.trimming = setInterval(() => this.trim(), TRIM_MILLIS);
  }

  update(view: View): void {
    this.view = view;
    for (const [number, { seat, appender }] of this.peers) {
      if (view.seats.some(({ id }) => id === seat.id)) continue;
      this.peers.delete(number);
      appender?.close();
    }
    for (const seat of view.seats.filter(({ number }) => !this.peers.has(number))) {
      const incoming = new FrameReader((to, bytes) => this.recipient.receive(seat, to, bytes));
      this.peers.set(seat.number, {
        seat,
        incoming,
        outgoing: new FrameWriter(),
        sent: 0,
        received: 0,
        isSending: false,
      });
    }
    this.onView?.();
  }

  /** What is for a seat that has gone is dropped. `bytes` is not empty, and must not change. */
  send(seat: number, to: number, bytes: Uint8Array): void {
    const peer = this.peers.get(seat);
    if (!peer) return;
    peer.outgoing.add(to, bytes);
    if (peer.isSending) return;
    peer.isSending = true;
    setImmediate(() => void this.drain(peer));
  }

  get isIdle(): boolean {
    return [...this.peers.values()].every(({ isSending }) => !isSending);
  }

  close(): void {
    this.isClosed = true;
    clearInterval(this.trimming);
    this.tail.close();
    this.update({ ...this.view, seats: [] });
  }

  private async drain(peer: Peer): Promise<void> {
    const { topics } = this;
    const { seat, outgoing } = peer;
    const isWanted = (): boolean => this.peers.get(seat.number) === peer;
    while (!outgoing.isEmpty && isWanted()) {
      const value = outgoing.take(topics.pieceBytes);
      if (seat.id === this.view.own.id) {
        peer.incoming.add(value);
        continue;
      }
      const key = JSON.stringify([this.view.own.id, ++peer.sent, this.view.generation] satisfies RecordKey);
      this.sentBytes += value.length;
      await this.retrying(topics.exchange(seat.id), isWanted, async () => {
        peer.appender ??= new Appender(topics.settings);
        await peer.appender.append(topics.exchange(seat.id), { key, value }).catch((error) => {
          peer.appender?.close();
          peer.appender = undefined;
          throw error;
        });
      });
    }
    peer.isSending = false;
    if (!isWanted()) peer.appender?.close();
  }

  private async retrying(topic: string, isWanted: () => boolean, work: () => Promise<void>): Promise<void> {
    for (let failures = 1; isWanted(); failures++) {
      try {
        return await work();
      } catch (error) {
        if (failures > FAILURES_IGNORED && isWanted()) this.recipient.failed(error, topic);
        await sleep(Math.min(RETRY_MILLIS.longest, failures * RETRY_MILLIS.first));
      }
    }
  }

  private async take(records: readonly KafkaRecord[]): Promise<void> {
    for (const { key, value } of records) {
      const [sender, number, generation]: RecordKey = JSON.parse(String(key));
      // It may be about seats that this node has yet to hear of.
      while (generation > this.view.generation && !this.isClosed)
        await new Promise<void>((resolve) => {
          this.onView = resolve;
        });
      const peer = [...this.peers.values()].find(({ seat }) => seat.id === sender);
      if (!peer || number <= peer.received) continue;
      if (number !== ++peer.received) throw new Error('the broker has lost a record of its topic');
      peer.incoming.add(value as Buffer);
    }
  }

  private trim(): void {
    const { offset } = this.tail;
    if (offset <= this.trimmed) return;
    this.topics.trimExchange(this.view.own.id, offset).then(
      () => {
        this.trimmed = offset;
      },
      () => undefined,
    );
  }
}
