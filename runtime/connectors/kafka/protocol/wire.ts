/** The primitive types of Kafka's protocol guide. A *flexible* version has compact lengths, and tags after each struct. */
import { KafkaError } from '../errors.js';

/** For each API key, the versions that a broker speaks. */
export type Versions = Readonly<Record<number, { readonly minVersion: number; readonly maxVersion: number }>>;

export interface Encoded<Reply> {
  readonly key: number;
  readonly version: number;
  readonly isFlexible?: boolean;
  readonly body: readonly Uint8Array[];
  /** For how long the broker may rightly keep it before it answers. */
  readonly waitMillis?: number;
  /** `throttled` is told for how long a quota will keep the broker from reading this connection. */
  decode(bytes: Buffer, throttled: (millis: number) => void): Reply | Promise<Reply>;
}

export type Request<Reply> = (versions: Versions) => Encoded<Reply> | Promise<Encoded<Reply>>;

/** The newest of Weir's own versions that the broker speaks. */
export function chooseVersion(versions: Versions, key: number, own: readonly number[]): number {
  const { minVersion = 0, maxVersion = -1 } = versions[key] ?? {};
  const chosen = own.findLast((version) => version >= minVersion && version <= maxVersion);
  if (chosen !== undefined) return chosen;
  throw new KafkaError('UNSUPPORTED_VERSION', `the broker speaks none of versions ${own.join(', ')} of API ${key}`);
}

export class WireWriter {
  private readonly finished: Uint8Array[] = [];
  private bytes = Buffer.allocUnsafe(256);
  private from = 0;
  private at = 0;

  constructor(private readonly isFlexible = false) {}

  int8(value: number): this {
    return this.put(1, (bytes, at) => bytes.writeInt8(value, at));
  }

  int16(value: number): this {
    return this.put(2, (bytes, at) => bytes.writeInt16BE(value, at));
  }

  int32(value: number): this {
    return this.put(4, (bytes, at) => bytes.writeInt32BE(value, at));
  }

  int64(value: number): this {
    return this.put(8, (bytes, at) => bytes.writeBigInt64BE(BigInt(value), at));
  }

  uuid(hex = ''): this {
    return this.put(16, (bytes, at) => bytes.write(hex.padEnd(32, '0'), at, 'hex'));
  }

  string(text: string | null): this {
    const length = text === null ? -1 : Buffer.byteLength(text);
    if (this.isFlexible) this.varint(length + 1);
    else this.int16(length);
    return text ? this.put(length, (bytes, at) => bytes.write(text, at)) : this;
  }

  /** They are sent from where they lie. */
  records(batch: Uint8Array): this {
    this.count(batch.length).finish();
    this.finished.push(batch);
    return this;
  }

  count(length: number): this {
    return this.isFlexible ? this.varint(length + 1) : this.int32(length);
  }

  structs<Item>(items: readonly Item[], write: (item: Item) => unknown): this {
    this.count(items.length);
    for (const item of items) {
      write(item);
      this.tags();
    }
    return this;
  }

  tags(): this {
    return this.isFlexible ? this.int8(0) : this;
  }

  finish(): Uint8Array[] {
    if (this.at > this.from) this.finished.push(this.bytes.subarray(this.from, this.at));
    this.from = this.at;
    return this.finished;
  }

  private varint(value: number): this {
    if (value < 0x80) return this.int8(value);
    return this.int8((value & 0x7f) - 0x80).varint(value >>> 7);
  }

  private put(length: number, write: (bytes: Buffer, at: number) => unknown): this {
    if (this.at + length > this.bytes.length) {
      this.finish();
      [this.bytes, this.from, this.at] = [Buffer.allocUnsafe(length + 2048), 0, 0];
    }
    write(this.bytes, this.at);
    this.at += length;
    return this;
  }
}

export class WireReader {
  private at = 0;

  /** In a flexible version, `bytes` begin with the tags of the reply's header. */
  constructor(
    private readonly bytes: Buffer,
    private readonly isFlexible = false,
  ) {
    this.tags();
  }

  int16(): number {
    return this.bytes.readInt16BE(this.skip(2));
  }

  int32(): number {
    return this.bytes.readInt32BE(this.skip(4));
  }

  int64(): number {
    return longAt(this.bytes, this.skip(8));
  }

  bigint(): bigint {
    return this.bytes.readBigInt64BE(this.skip(8));
  }

  /** In hexadecimal. All zeros mean that there is none. */
  uuid(): string | undefined {
    const hex = this.bytes.toString('hex', this.skip(16), this.at);
    return /^0+$/.test(hex) ? undefined : hex;
  }

  /** Null is empty. */
  string(): string {
    const length = this.isFlexible ? this.varint() - 1 : this.int16();
    return this.bytes.toString('utf8', this.skip(Math.max(0, length)), this.at);
  }

  records(): Buffer {
    return this.bytes.subarray(this.skip(this.count()), this.at);
  }

  count(): number {
    const count = Math.max(0, this.isFlexible ? this.varint() - 1 : this.int32());
    if (count > this.bytes.length - this.at) throw new RangeError("a broker's reply is cut short");
    return count;
  }

  structs<Item>(read: () => Item): Item[] {
    const items: Item[] = [];
    for (let left = this.count(); left > 0; left--) {
      items.push(read());
      this.tags();
    }
    return items;
  }

  /** Gives where the bytes began. */
  skip(length: number): number {
    this.at += length;
    return this.at - length;
  }

  private tags(): void {
    for (let left = this.isFlexible ? this.varint() : 0; left > 0; left--) {
      this.varint();
      this.skip(this.varint());
    }
  }

  private varint(): number {
    const byte = this.bytes.readUInt8(this.skip(1));
    return byte < 0x80 ? byte : (byte & 0x7f) + 128 * this.varint();
  }
}

export function longAt(bytes: Buffer, at: number): number {
  return bytes.readInt32BE(at) * 2 ** 32 + bytes.readUInt32BE(at + 4);
}
