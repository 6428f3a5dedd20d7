/** Samples the newest records of each partition of a topic. */
import type { Source, SourceSample } from '../../planner/physical/plan.js';
import { Batch } from '../batch/batch.js';
import type { NumberColumn } from '../batch/column.js';
import { merge } from '../batch/merging.js';
import { compacted } from '../batch/packing.js';
import { firstLook, glance } from '../connectors/kafka/glance.js';
import type { KafkaSettings } from '../connectors/kafka/settings.js';
import { type Topic, TopicCursor } from '../connectors/kafka/topic-cursor.js';
import { TopicDecoder } from '../connectors/kafka/topic-decoder.js';
import { JsonDecoder } from '../formats/json-decoder.js';
import { SAMPLE_ROWS, sampleOf, spanOf } from './values.js';

const MOST_FETCHES = 8;

export async function sampleTopic(
  source: Source,
  topic: Topic,
  settings: KafkaSettings,
  signal: AbortSignal,
): Promise<SourceSample> {
  const decoder = new TopicDecoder(
    source,
    new JsonDecoder(source, [...source.columns.keys()]),
    settings.schemaRegistry,
  );
  const cursor = new TopicCursor(topic.topic, settings, { start: 'earliest', bounded: true });
  const batches: Batch[] = [];
  signal.addEventListener('abort', () => cursor.close());
  try {
    await firstLook(cursor);
    const rows = cursor.lag;
    // The same share of each partition, so that they cover about the same time.
    const share = Math.min(1, SAMPLE_ROWS / Math.max(1, rows));
    for (const [partition, first] of cursor.offsets) {
      const end = cursor.limitOf(partition);
      cursor.offsets.set(partition, end - Math.ceil(share * (end - first)));
    }
    for await (const { records, recordTimes } of glance(
      cursor,
      decoder,
      (fetches) => fetches < MOST_FETCHES && !signal.aborted,
    )) {
      const times =
        source.timeColumn === undefined ? recordTimes : (records.columns[source.timeColumn] as NumberColumn).values;
      const batch = new Batch(records.size, times, 'instant', 'once', records.columns);
      if (batch.size > 0) batches.push(compacted(batch.filter((row) => !Number.isNaN(times[row]))));
    }
    const taken = merge(batches);
    return sampleOf([taken], { rows, millis: (spanOf([taken]) * rows) / Math.max(1, taken.size), isFinite: false });
  } finally {
    cursor.close();
  }
}
