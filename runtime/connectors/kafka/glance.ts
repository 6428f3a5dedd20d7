import { retrying } from './brokers.js';
import { typeOf } from './errors.js';
import type { TopicCursor } from './topic-cursor.js';
import { type Decoded, type TopicDecoder, unpackPortion } from './topic-decoder.js';

/** Enough for a leader to move. */
const PATIENCE_MILLIS = 3000;

/** Finds a bounded cursor's partitions. A topic that does not exist is not waited for. */
export async function firstLook(cursor: TopicCursor): Promise<void> {
  await retrying(
    PATIENCE_MILLIS,
    () => cursor.discover(),
    (error) => {
      if (typeOf(error) === 'UNKNOWN_TOPIC_OR_PARTITION') throw error;
    },
  );
}

/** Decodes what follows a bounded cursor, for as long as `wantsMore` says, which is told how many fetches there have been. */
export async function* glance(
  cursor: TopicCursor,
  decoder: TopicDecoder,
  wantsMore: (fetches: number) => boolean,
): AsyncGenerator<Decoded> {
  for (let fetches = 0; !cursor.isCaughtUp && wantsMore(fetches); ) {
    for (const { error, since } of cursor.faults.values()) if (performance.now() - since > PATIENCE_MILLIS) throw error;
    await firstLook(cursor);
    const unread = [...cursor.offsets].flatMap(([partition, offset]) =>
      offset < cursor.limitOf(partition) ? [partition] : [],
    );
    const fetched = await cursor.fetch(unread);
    if (fetched.length > 0) fetches++;
    const portions = await decoder.decode(fetched, (partition) => cursor.limitOf(partition));
    for (const { partition, nextOffset, endOffset, decoded } of portions.map(unpackPortion)) {
      cursor.move(partition, nextOffset, endOffset);
      if (decoded) yield decoded;
    }
  }
}
