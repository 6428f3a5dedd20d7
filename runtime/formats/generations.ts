/**
 * Past the reader, a partition's offsets must only rise: they order ties, and say which rows a decision is about. But
 * a topic that is made anew, or truncated, uses offsets again. So each generation of a partition has a range of its own.
 */
const OFFSETS_PER_GENERATION = 2 ** 42;

/** Beyond this, a double could not tell two offsets apart. */
export const LAST_GENERATION = Number.MAX_SAFE_INTEGER / OFFSETS_PER_GENERATION - 1;

export function firstOffsetOf(generation: number): number {
  return generation * OFFSETS_PER_GENERATION;
}

export function generationOf(offset: number): number {
  return Math.floor(offset / OFFSETS_PER_GENERATION);
}

/** As Kafka numbers it. */
export function kafkaOffsetOf(offset: number): number {
  return offset % OFFSETS_PER_GENERATION;
}
