import { TopicAdmin } from './admin.js';
import { firstLook } from './glance.js';
import type { KafkaSettings } from './settings.js';
import { TopicCursor } from './topic-cursor.js';

/** The sum of a topic's end offsets, if it is sure to have every record that was ever written to it. */
export async function lengthIfWhole(topic: string, settings: KafkaSettings): Promise<number | undefined> {
  const cursor = new TopicCursor(topic, settings, { start: 'earliest', bounded: true });
  try {
    await firstLook(cursor);
    if ([...cursor.offsets.values()].some((first) => first > 0)) return undefined;
    return (await new TopicAdmin(settings).cleanupPolicy(topic)) === 'delete' ? cursor.lag : undefined;
  } finally {
    cursor.close();
  }
}

/** The sum of the offsets at which a new reader would begin. */
export async function firstOffsets(
  topic: string,
  start: 'earliest' | 'latest' | number,
  settings: KafkaSettings,
): Promise<number> {
  const cursor = new TopicCursor(topic, settings, { start, bounded: true });
  try {
    await firstLook(cursor);
    return [...cursor.offsets.values()].reduce((sum, each) => sum + each, 0);
  } finally {
    cursor.close();
  }
}

export async function isCompacted(topic: string, settings: KafkaSettings): Promise<boolean> {
  return (await new TopicAdmin(settings).cleanupPolicy(topic))?.includes('compact') === true;
}
