import type { TopicCursor } from './topic-cursor.js';
import { type Decoded, type TopicDecoder, unpackPortion } from './topic-decoder.js';

/** Decodes what follows a bounded cursor, for as long as `wantsMore` says, which is told how many fetches there have been. */
export async function* glance(
  cursor: TopicCursor,
  decoder: TopicDecoder,
  wantsMore: (fetches: number) => boolean,
): AsyncGenerator<Decoded> {
  for (let fetches = 0; !cursor.isCaughtUp && wantsMore(fetches); fetches++) {
    const portions = await decoder.decode(await cursor.fetch(cursor.offsets), (partition) => cursor.limitOf(partition));
    for (const { partition, nextOffset, decoded } of portions.map(unpackPortion)) {
      cursor.offsets.set(partition, nextOffset);
      if (decoded) yield decoded;
    }
  }
}
