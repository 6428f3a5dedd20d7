import { KafkaRecords } from './records.js';
import type { TopicCursor } from './topic-cursor.js';
import type { Decoded, TopicDecoder } from './topic-decoder.js';

/** Decodes what follows a bounded cursor, for as long as `wantsMore` says, which is told how many fetches there have been. */
export async function* glance(
  cursor: TopicCursor,
  decoder: TopicDecoder,
  wantsMore: (fetches: number) => boolean,
): AsyncGenerator<Decoded> {
  for (let fetches = 0; !cursor.isCaughtUp && wantsMore(fetches); fetches++) {
    for (const { partition, recordSet, from, aborted } of await cursor.fetch(cursor.offsets)) {
      const fetched = new KafkaRecords(recordSet, from, aborted);
      cursor.offsets.set(partition, fetched.nextOffset);
      if (fetched.count > 0) yield await decoder.decode(fetched, partition, cursor.limitOf(partition));
    }
  }
}
