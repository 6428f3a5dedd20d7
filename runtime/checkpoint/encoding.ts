/** Saved state as bytes: V8's own serialization, with each large array in a chunk of its own beside it. */
import { DefaultDeserializer, DefaultSerializer } from 'node:v8';

export type Chunks = readonly ArrayBuffer[];

const SMALLEST_CHUNK = 16 * 1024;
/** By the number that stands for each. 0 is for an array that is written in place. */
const KINDS = [undefined, Buffer, Uint8Array, Int32Array, Float64Array] as const;

/** Node documents these two methods for subclasses, but its types leave them out. */
interface HostObjects {
  _writeHostObject(view: ArrayBufferView): void;
  _readHostObject(): unknown;
}

function copyOf({ buffer, byteOffset, byteLength }: ArrayBufferView): ArrayBuffer {
  const copy = Buffer.allocUnsafeSlow(byteLength);
  copy.set(new Uint8Array(buffer, byteOffset, byteLength));
  return copy.buffer;
}

/** The chunks share no memory with `state`, except that arrays in `handedOver` become chunks without being copied. */
export function encodeState(state: unknown, handedOver: readonly Uint8Array<ArrayBuffer>[] = []): Chunks {
  const serializer = new DefaultSerializer() as DefaultSerializer & HostObjects;
  const writeInPlace = serializer._writeHostObject.bind(serializer);
  const owned = new Map<ArrayBufferView, ArrayBuffer>(handedOver.map((bytes) => [bytes, bytes.buffer]));
  const large: ArrayBuffer[] = [];
  serializer._writeHostObject = (view) => {
    const kind = view.byteLength < SMALLEST_CHUNK ? 0 : (KINDS as readonly unknown[]).indexOf(view.constructor);
    serializer.writeUint32(Math.max(0, kind));
    if (kind > 0) large.push(owned.get(view) ?? copyOf(view));
    else writeInPlace(view);
  };
  serializer.writeHeader();
  serializer.writeValue(state);
  return [copyOf(serializer.releaseBuffer()), ...large];
}

/** The result uses the chunks' memory. */
export function decodeState(chunks: Chunks): unknown {
  const deserializer = new DefaultDeserializer(new Uint8Array(chunks[0])) as DefaultDeserializer & HostObjects;
  const readInPlace = deserializer._readHostObject.bind(deserializer);
  let next = 1;
  deserializer._readHostObject = () => {
    const type = KINDS[deserializer.readUint32()];
    if (!type) return readInPlace();
    return type === Buffer ? Buffer.from(chunks[next++]) : new (type as typeof Uint8Array)(chunks[next++]);
  };
  deserializer.readHeader();
  return deserializer.readValue();
}
