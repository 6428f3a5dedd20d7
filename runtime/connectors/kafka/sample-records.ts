import type { Source } from '../../../planner/physical/plan.js';
import { FormatError } from '../../formats/records.js';
import { JsonSampler, type Sample } from '../../inference/sample.js';
import { describeKafkaError } from './errors.js';
import { firstLook, glance } from './glance.js';
import { RegistryUnavailable } from './schema-registry.js';
import type { KafkaSettings } from './settings.js';
import { type Topic, TopicCursor } from './topic-cursor.js';
import { TopicDecoder } from './topic-decoder.js';

const MOST_FETCHES = 20;

/** Reads the oldest records, wherever the source is to start. */
export async function sampleTopic(source: Source, topic: Topic, settings: KafkaSettings): Promise<Sample> {
  const sampler = new JsonSampler(source);
  const decoder = new TopicDecoder(source, sampler.decoder, settings.schemaRegistry);
  const cursor = new TopicCursor(topic.topic, settings, { start: 'earliest', bounded: true });
  try {
    await firstLook(cursor);
    for await (const { records } of glance(cursor, decoder, (fetches) => fetches < MOST_FETCHES && !sampler.isFull))
      sampler.note(records);
  } catch (error) {
    throw new FormatError(
      error instanceof RegistryUnavailable ? error.message : describeKafkaError(error, topic.topic, settings),
    );
  } finally {
    cursor.close();
  }
  return sampler.sample;
}
