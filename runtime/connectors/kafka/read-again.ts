import type { Source } from '../../../planner/physical/plan.js';
import { describeRow } from '../../formats/described-rows.js';
import { JsonDecoder } from '../../formats/json-decoder.js';
import { firstLook } from './glance.js';
import type { KafkaSettings } from './settings.js';
import { type Topic, TopicCursor } from './topic-cursor.js';
import { TopicDecoder, unpackPortion } from './topic-decoder.js';

const MOST_FETCHES = 10;

/** For each partition, the rows at these offsets with all their columns. It leaves out those that cannot be had quickly. */
export async function readAgain(
  source: Source,
  settings: KafkaSettings,
  wanted: ReadonlyMap<number, readonly number[]>,
): Promise<Map<number, Map<number, string>>> {
  const found = new Map([...wanted.keys()].map((partition) => [partition, new Map<number, string>()]));
  const left = new Map([...wanted].map(([partition, offsets]) => [partition, offsets.toSorted((a, b) => a - b)]));
  const columns = [...source.columns.keys()];
  const decoder = new TopicDecoder(source, new JsonDecoder(source, columns), settings.schemaRegistry);
  const cursor = new TopicCursor((source.connector as Topic).topic, settings, { start: 'earliest', bounded: true });
  try {
    await firstLook(cursor);
    for (let fetches = 0; left.size > 0 && fetches < MOST_FETCHES; fetches++) {
      for (const [partition, [first]] of left) cursor.move(partition, first, first);
      const limitOf = (partition: number): number => (left.get(partition)?.at(-1) ?? -1) + 1;
      for (const portion of await decoder.decode(await cursor.fetch(left.keys()), limitOf)) {
        const { partition, nextOffset, decoded } = unpackPortion(portion);
        const offsets = new Set(left.get(partition));
        const { records } = decoded ?? {};
        for (let row = 0; records && row < records.size; row++)
          if (offsets.has(records.offsets[row]))
            found.get(partition)?.set(records.offsets[row], describeRow(source, columns, records.columns, row));
        const rest = [...offsets].filter((offset) => offset >= nextOffset);
        if (rest.length > 0) left.set(partition, rest);
        else left.delete(partition);
      }
    }
  } finally {
    cursor.close();
  }
  return found;
}
