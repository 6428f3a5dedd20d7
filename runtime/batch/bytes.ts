/** Up to this many bytes, a loop is faster than a call into the runtime. */
const SHORT_COPY = 256;

export function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** Moves bytes of any kind, and gives the place after them. The last word that it moves may overlap the one before. */
export function moveBytes(target: DataView, at: number, source: DataView, from: number, length: number): number {
  if (length > SHORT_COPY) {
    new Uint8Array(target.buffer, target.byteOffset + at, length).set(
      new Uint8Array(source.buffer, source.byteOffset + from, length),
    );
  } else if (length >= 4) {
    const last = length - 4;
    for (let index = 0; index < last; index += 4)
      target.setInt32(at + index, source.getInt32(from + index, true), true);
    target.setInt32(at + last, source.getInt32(from + last, true), true);
  } else {
    for (let index = 0; index < length; index++) target.setUint8(at + index, source.getUint8(from + index));
  }
  return at + length;
}

/** A view with room for `needed` bytes, which begins with the first `used` of this one. */
export function grownView(view: DataView, used: number, needed: number): DataView {
  if (needed <= view.byteLength) return view;
  const grown = viewOf(Buffer.allocUnsafeSlow(Math.max(needed, 2 * view.byteLength)));
  moveBytes(grown, 0, view, 0, used);
  return grown;
}

export function bytesIn(view: DataView, from: number, to: number): Buffer {
  return Buffer.from(view.buffer, view.byteOffset + from, to - from);
}
