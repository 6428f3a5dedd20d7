/** Connections from any node to the coordinator's routes, carried as mail, so that nodes need not reach one another. */
import { Duplex } from 'node:stream';
import { deserialize, serialize } from 'node:v8';
import type { Mail } from '../../runtime/cluster/mail.js';
import type { Seat } from '../../runtime/cluster/seats.js';

export const TUNNELS = -3;

/** A writer waits while this much has not been read at the other end. */
const WINDOW_BYTES = 1024 * 1024;

type News = {
  readonly opens?: true;
  readonly data?: Uint8Array;
  readonly read?: number;
  readonly ends?: true;
  readonly closes?: true;
};

/** A tunnel's number is positive at the end that opened it, and negative at the other. */
type Notice = readonly [tunnel: number, news: News];

class Tunnel extends Duplex {
  private unread = 0;
  private owed = 0;
  private blocked?: () => void;

  constructor(private readonly tell: (news: News) => void) {
    super();
  }

  hear({ data, read, ends, closes }: News): void {
    if (data) this.owed += data.length;
    if (data && this.push(data)) this._read();
    if (ends) this.push(null);
    // What has come is still read first.
    if (closes && this.readableLength > 0) this.once('end', () => this.destroy()).push(null);
    else if (closes) this.destroy();
    this.unread -= read ?? 0;
    if (this.unread >= WINDOW_BYTES) return;
    const { blocked } = this;
    this.blocked = undefined;
    blocked?.();
  }

  override _read(): void {
    if (4 * this.owed < WINDOW_BYTES) return;
    this.tell({ read: this.owed });
    this.owed = 0;
  }

  override _write(data: Buffer, _: string, done: () => void): void {
    this.tell({ data });
    this.unread += data.length;
    if (this.unread < WINDOW_BYTES) done();
    else this.blocked = done;
  }

  override _final(done: () => void): void {
    this.tell({ ends: true });
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.tell({ closes: true });
    done(error);
  }
}

export class Tunnels {
  private readonly bySeat = new Map<number, Map<number, Tunnel>>();
  private opened = 0;

  /** `accept` is given the far end of each that another node opens. */
  constructor(
    private readonly mail: Mail,
    private readonly accept: (connection: Duplex) => void,
  ) {}

  /** To the coordinator. */
  open(): Duplex {
    const number = ++this.opened;
    this.tell(0, number, { opens: true });
    return this.create(0, number);
  }

  receive(from: Seat, bytes: Uint8Array): void {
    const [number, news]: Notice = deserialize(bytes);
    if (news.opens) this.accept(this.create(from.number, number));
    this.bySeat.get(from.number)?.get(number)?.hear(news);
  }

  keepOnly(seats: readonly Seat[]): void {
    for (const [seat, tunnels] of this.bySeat) {
      if (seats.some(({ number }) => number === seat)) continue;
      this.bySeat.delete(seat);
      for (const tunnel of tunnels.values()) tunnel.destroy();
    }
  }

  private create(seat: number, number: number): Tunnel {
    const tunnels = this.bySeat.get(seat) ?? new Map<number, Tunnel>();
    const tunnel = new Tunnel((news) => this.tell(seat, number, news));
    this.bySeat.set(seat, tunnels.set(number, tunnel));
    return tunnel.on('error', () => undefined).once('close', () => tunnels.delete(number));
  }

  private tell(seat: number, number: number, news: News): void {
    this.mail.send(seat, TUNNELS, serialize([-number, news] satisfies Notice));
  }
}
