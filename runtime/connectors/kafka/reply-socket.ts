/**
 * A socket that reads each of Kafka's replies straight into one buffer. Left to itself, kafkajs would gather a fetch in
 * pieces of 64 kB and copy them to fresh memory, which costs about as much as decoding them.
 */
import net, { type OnReadOpts } from 'node:net';
import tls from 'node:tls';

const SIZE_BYTES = 4;
const PIECE_BYTES = 64 * 1024;
const KEEP_ALIVE_MILLIS = 60_000;
/** Replies from `least` up are read into spare buffers, which have room for `most`. */
const LARGE = { least: 256 * 1024, most: 9 * 1024 * 1024 };
const MOST_SPARES = 2;

/** Of this thread. */
const spares: ArrayBufferLike[] = [];
const lent = new WeakSet<ArrayBufferLike>();

/** Nothing may read the reply that these bytes are part of any more. */
export function recycle({ buffer }: Buffer): void {
  if (lent.delete(buffer) && spares.length < MOST_SPARES) spares.push(buffer);
}

function bufferFor(length: number): Buffer {
  if (length < LARGE.least) return Buffer.allocUnsafe(length);
  const memory = spares.pop() ?? Buffer.allocUnsafeSlow(LARGE.most).buffer;
  lent.add(memory);
  return Buffer.from(memory, 0, length);
}

/** Gives each reply whole, with its size. From one of any other size on, it gives the bytes as they come. */
export function wholeReplies(give: (bytes: Buffer) => void): OnReadOpts {
  const size = Buffer.alloc(SIZE_BYTES);
  let target: Buffer = size;
  let filled = 0;
  let isFramed = true;
  const callback = (count: number): boolean => {
    filled += count;
    if (isFramed && filled < target.length) return true;
    if (target === size) {
      const length = SIZE_BYTES + size.readInt32BE();
      isFramed = length >= SIZE_BYTES && length <= LARGE.most;
      target = isFramed ? bufferFor(length) : Buffer.allocUnsafe(PIECE_BYTES);
      size.copy(target);
      if (isFramed && filled < length) return true;
    }
    const bytes = target.subarray(0, filled);
    [target, filled] = [isFramed ? size : Buffer.allocUnsafe(PIECE_BYTES), 0];
    give(bytes);
    return true;
  };
  return { buffer: () => target.subarray(filled), callback };
}

interface Destination {
  readonly host: string;
  readonly port: number;
  readonly ssl?: tls.ConnectionOptions;
  readonly onConnect: () => void;
}

export function replySocket({ host, port, ssl, onConnect }: Destination): net.Socket {
  const options = { host, port, onread: wholeReplies((bytes) => socket.emit('data', bytes)) };
  const socket = ssl
    ? tls.connect({ ...options, ...(net.isIP(host) ? {} : { servername: host }), ...ssl }, onConnect)
    : net.connect(options, onConnect);
  return socket.setKeepAlive(true, KEEP_ALIVE_MILLIS);
}
