export const NULL_HASH = 0x2f0b4c47;

/** Spreads every bit of a 32-bit number over all the others. */
export function mix(value: number): number {
  let hash = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
  return hash ^ (hash >>> 16);
}

const float = new Float64Array(1);
const halves = new Int32Array(float.buffer);

export function hashNumber(value: number): number {
  if ((value | 0) === value) return value | 0;
  if (Number.isNaN(value)) return NULL_HASH;
  float[0] = value;
  return Math.imul(halves[0], 0x9e3779b1) ^ mix(halves[1] ^ (halves[0] >>> 16));
}

export function hashText(text: string): number {
  let hash = text.length;
  for (let at = 0; at < text.length; at++) hash = Math.imul(hash ^ text.charCodeAt(at), 0x01000193);
  return mix(hash);
}
