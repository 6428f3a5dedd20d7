/** Messages of any size as one stream of bytes, which can be cut anywhere. Each begins with its length and its address. */
const HEADER_BYTES = 8;

export class FrameWriter {
  private readonly parts: Uint8Array[] = [];

  get isEmpty(): boolean {
    return this.parts.length === 0;
  }

  add(to: number, bytes: Uint8Array): void {
    const header = Buffer.allocUnsafe(HEADER_BYTES);
    header.writeUInt32BE(bytes.length);
    header.writeInt32BE(to, 4);
    this.parts.push(header, bytes);
  }

  take(most: number): Buffer {
    const { parts } = this;
    let [count, length] = [0, 0];
    while (count < parts.length && length + parts[count].length <= most) length += parts[count++].length;
    const taken = parts.splice(0, count);
    if (parts.length > 0) {
      taken.push(parts[0].subarray(0, most - length));
      parts[0] = parts[0].subarray(most - length);
    }
    return Buffer.concat(taken);
  }
}

export class FrameReader {
  private readonly header = Buffer.alloc(HEADER_BYTES);
  private target: Uint8Array<ArrayBuffer> = this.header;
  private filled = 0;

  /** Each message has a buffer to itself, so that it can be transferred. */
  constructor(private readonly receive: (to: number, bytes: Uint8Array<ArrayBuffer>) => void) {}

  add(piece: Uint8Array): void {
    for (let at = 0; at < piece.length; ) {
      const { target, header } = this;
      const part = piece.subarray(at, at + target.length - this.filled);
      target.set(part, this.filled);
      [at, this.filled] = [at + part.length, this.filled + part.length];
      if (this.filled < target.length) return;
      [this.target, this.filled] = [target === header ? new Uint8Array(header.readUInt32BE()) : header, 0];
      if (target !== header) this.receive(header.readInt32BE(4), target);
    }
  }
}
