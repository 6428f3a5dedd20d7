const [SEED, MULTIPLIER] = [0x9747b28c, 0x5bd1e995];

/** The partition that Kafka's Java producer gives a key: Appleby's MurmurHash2, without its sign. */
export function partitionOf(view: DataView, from: number, length: number, partitions: number): number {
  const end = from + length;
  let hash = SEED ^ length;
  let at = from;
  for (; at + 4 <= end; at += 4) {
    const word = Math.imul(view.getInt32(at, true), MULTIPLIER);
    hash = Math.imul(hash, MULTIPLIER) ^ Math.imul(word ^ (word >>> 24), MULTIPLIER);
  }
  if (at < end) {
    for (let shift = 0; at < end; shift += 8) hash ^= view.getUint8(at++) << shift;
    hash = Math.imul(hash, MULTIPLIER);
  }
  hash = Math.imul(hash ^ (hash >>> 13), MULTIPLIER);
  return ((hash ^ (hash >>> 15)) & 0x7fffffff) % partitions;
}
