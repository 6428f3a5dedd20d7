import type { TopicCursor } from './topic-cursor.js';
import { type Decoded, type TopicDecoder, unpackPortion } from './topic-decoder.js';

/** Decodes what follows a bounded cursor, for as long as `wantsMore` says, which is told how many fetches there have been. */
export async function* glance(
  cursor: TopicCursor,
  decoder: TopicDecoder,
  wantsMore: (fetches: number) => boolean,
): AsyncGenerator<Decoded> {
  for (let fetches = 0; !cursor.isCaughtUp && wantsMore(fetches); fetches++) {
    for (const fetched of await cursor.fetch(cursor.offsets)) {
      const { partition } = fetched;
      const { nextOffset, decoded } = unpackPortion(await decoder.decode(fetched, cursor.limitOf(partition)));
      cursor.offsets.set(partition, nextOffset);
      if (decoded) yield decoded;
    }
  }
}
