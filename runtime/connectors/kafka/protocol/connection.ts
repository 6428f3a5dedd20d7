/**
 * One connection to one broker. A broker takes a connection's requests one at a time and answers in order, so only the
 * oldest can be overdue. Any failure ends the connection, and all that waits on it.
 */
import type { Socket } from 'node:net';
import { NoAnswer } from '../errors.js';
import type { KafkaSettings } from '../settings.js';
import { authenticate, check } from './kafkajs.js';
import { replySocket } from './reply-socket.js';
import { type Encoded, type Request, type Versions, WireReader, WireWriter } from './wire.js';

const API_VERSIONS = 18;
/** A broker is given up after this much silence, beyond what its request or a quota allows it. */
const SILENCE_MILLIS = 5000;
/** Silence is counted in ticks, so that time in which this thread was itself stopped or busy counts for little. */
const TICK_MILLIS = 500;
/** A request is given the time to cross a link of half a megabyte a second. */
const BYTES_PER_MILLI = 500;
const SESSION_SHARE = 0.7;

interface Unanswered {
  readonly id: number;
  readonly allowedMillis: number;
  resolve(bytes: Buffer): void;
  reject(error: unknown): void;
}

/** Of this thread. */
const connections = new Set<Connection>();
let ticker: NodeJS.Timeout | undefined;

export class Connection {
  /** Until then, a quota keeps the broker from reading what is sent. By `performance.now`. */
  throttledUntil = -Infinity;
  private readonly socket: Socket;
  private readonly unanswered: Unanswered[] = [];
  private readonly versions: Promise<Versions>;
  /** Requests are written in the order of the calls, whatever each must wait for. */
  private lastWrite: Promise<unknown>;
  private lastReply: Promise<unknown> = Promise.resolve();
  private lastId = 0;
  private silentMillis = 0;
  private authenticateAt = -Infinity;
  private failure?: string;

  constructor(
    readonly address: string,
    private readonly settings: KafkaSettings,
  ) {
    this.socket = replySocket(address, settings.tls, {
      heard: () => {
        this.silentMillis = 0;
      },
      reply: (bytes) => this.receive(bytes),
      foreign: () => this.close('it speaks another protocol'),
    });
    this.socket.on('error', (error: NodeJS.ErrnoException) => this.close(error.message || error.code));
    for (const event of ['end', 'close']) this.socket.on(event, () => this.close('it has closed the connection'));
    connections.add(this);
    ticker ??= setInterval(() => {
      for (const each of connections) each.tick();
    }, TICK_MILLIS).unref();
    this.versions = this.exchange({ key: API_VERSIONS, version: 0, body: [], decode: readVersions });
    this.lastWrite = this.versions.catch(() => undefined);
  }

  get isClosed(): boolean {
    return this.failure !== undefined;
  }

  async send<Reply>(request: Request<Reply>): Promise<Reply> {
    const written = this.lastWrite.then(async () => {
      const encoded = await request(await this.prepared());
      return { reply: this.exchange(encoded) };
    });
    this.lastWrite = written.catch(() => undefined);
    return (await written).reply;
  }

  close(reason = 'Weir has closed the connection'): void {
    if (this.isClosed) return;
    this.failure = reason;
    this.socket.destroy();
    for (const { reject } of this.unanswered.splice(0)) reject(new NoAnswer(this.address, reason, true));
    connections.delete(this);
    if (connections.size > 0) return;
    clearInterval(ticker);
    ticker = undefined;
  }

  private async prepared(): Promise<Versions> {
    const { sasl } = this.settings;
    try {
      const versions = await this.versions;
      if (!sasl || performance.now() < this.authenticateAt) return versions;
      await this.lastReply;
      const askedAt = performance.now();
      const lifetime = await authenticate(sasl, versions, (step) => this.exchange(step));
      this.authenticateAt = askedAt + SESSION_SHARE * (lifetime || Infinity);
      return versions;
    } catch (error) {
      this.close((error as Error).message);
      throw error instanceof NoAnswer ? new NoAnswer(this.address, error.reason, false) : error;
    }
  }

  private async exchange<Reply>({
    key,
    version,
    isFlexible,
    body,
    waitMillis = 0,
    decode,
  }: Encoded<Reply>): Promise<Reply> {
    const { socket } = this;
    if (this.failure !== undefined) throw new NoAnswer(this.address, this.failure, false);
    const id = (this.lastId + 1) % 2 ** 31;
    this.lastId = id;
    const header = new WireWriter().int32(0).int16(key).int16(version).int32(id).string('weir');
    const [start] = (isFlexible ? header.int8(0) : header).finish() as Buffer[];
    const length = body.reduce((sum, part) => sum + part.length, start.length);
    start.writeInt32BE(length - 4);
    const allowedMillis = SILENCE_MILLIS + waitMillis + length / BYTES_PER_MILLI;
    const reply = new Promise<Buffer>((resolve, reject) =>
      this.unanswered.push({ id, allowedMillis, resolve, reject }),
    );
    this.lastReply = reply.catch(() => undefined);
    socket.cork();
    for (const part of [start, ...body]) socket.write(part);
    socket.uncork();
    return decode(await reply, (millis) => {
      if (millis > 0) this.throttledUntil = performance.now() + millis;
    });
  }

  private receive(bytes: Buffer): void {
    if (this.unanswered[0]?.id === bytes.readInt32BE()) this.unanswered.shift()?.resolve(bytes.subarray(4));
    else this.close('it speaks another protocol');
  }

  private tick(): void {
    const [oldest] = this.unanswered;
    if (!oldest || performance.now() < this.throttledUntil) return;
    this.silentMillis += TICK_MILLIS;
    if (this.silentMillis <= oldest.allowedMillis) return;
    this.close(`it has been silent for ${Math.round(oldest.allowedMillis / 1000)} seconds`);
  }
}

function readVersions(bytes: Buffer): Versions {
  const input = new WireReader(bytes);
  check({ errorCode: input.int16() });
  return Object.fromEntries(
    input.structs(() => [input.int16(), { minVersion: input.int16(), maxVersion: input.int16() }]),
  );
}
