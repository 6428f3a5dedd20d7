/**
 * A socket that reads each of Kafka's replies straight into one buffer. Gathering a fetch in pieces of 64 kB and
 * copying them to fresh memory would cost about as much as decoding them.
 */
import net, { type OnReadOpts } from 'node:net';
import tls from 'node:tls';

const SIZE_BYTES = 4;
const KEEP_ALIVE_MILLIS = 60_000;
/** Replies from `least` up are read into spare buffers, which have room for `most`. */
const LARGE = { least: 256 * 1024, most: 9 * 1024 * 1024 };
/** What TLS or HTTP answers would be larger, if it were taken for a size. */
const LARGEST_REPLY = 256 * 1024 * 1024;
const MOST_SPARES = 2;

/** Of this thread. */
const spares: ArrayBufferLike[] = [];
const lent = new WeakSet<ArrayBufferLike>();

/** Nothing may read the reply that these bytes are part of any more. */
export function recycle({ buffer }: Buffer): void {
  if (lent.delete(buffer) && spares.length < MOST_SPARES) spares.push(buffer);
}

function bufferFor(length: number): Buffer {
  if (length < LARGE.least || length > LARGE.most) return Buffer.allocUnsafe(length);
  const memory = spares.pop() ?? Buffer.allocUnsafeSlow(LARGE.most).buffer;
  lent.add(memory);
  return Buffer.from(memory, 0, length);
}

export interface ReplyListener {
  /** Some bytes have come. */
  heard(): void;
  /** One whole reply, without its size. */
  reply(bytes: Buffer): void;
  /** What has come is no reply of Kafka's, and nothing more is read. */
  foreign(): void;
}

export function wholeReplies(listener: ReplyListener): OnReadOpts {
  const size = Buffer.alloc(SIZE_BYTES);
  let target: Buffer = size;
  let filled = 0;
  const callback = (count: number): boolean => {
    listener.heard();
    filled += count;
    if (filled < target.length) return true;
    const full = target;
    [target, filled] = [size, 0];
    if (full !== size) {
      listener.reply(full);
      return true;
    }
    const length = size.readInt32BE();
    const isKafka = length >= SIZE_BYTES && length <= LARGEST_REPLY;
    if (isKafka) target = bufferFor(length);
    else listener.foreign();
    return isKafka;
  };
  return { buffer: () => target.subarray(filled), callback };
}

export function replySocket(
  address: string,
  secure: tls.ConnectionOptions | undefined,
  listener: ReplyListener,
): net.Socket {
  const colon = address.lastIndexOf(':');
  const [host, port] = [address.slice(0, colon), Number(address.slice(colon + 1))];
  const options = { host, port, onread: wholeReplies(listener) };
  const socket = secure
    ? tls.connect({ ...options, ...(net.isIP(host) ? {} : { servername: host }), ...secure })
    : net.connect(options);
  return socket.setNoDelay().setKeepAlive(true, KEEP_ALIVE_MILLIS);
}
