/** The requests that ask for an offset, in versions that kafkajs lacks. */
import { check } from './kafkajs.js';
import { chooseVersion, type Request, WireReader, WireWriter } from './wire.js';

const [LIST_OFFSETS, OFFSET_FETCH, OFFSET_FOR_LEADER_EPOCH] = [2, 9, 23];
const CONSUMER = -1;

/** `latest` is where the committed records end, and `end` is past those of open transactions too. */
export type Place = 'earliest' | 'latest' | 'end' | number;

/** `leaderEpochs` has the partitions to ask for. A time that no record has reached has the offset -1. */
export function listOffsetsRequest(
  topic: string,
  leaderEpochs: ReadonlyMap<number, number>,
  place: Place,
): Request<[partition: number, offset: number][]> {
  return (versions) => {
    const version = chooseVersion(versions, LIST_OFFSETS, [2, 5]);
    const out = new WireWriter().int32(CONSUMER).int8(place === 'end' ? 0 : 1);
    // Kafka gives negative times other meanings.
    const time = typeof place === 'number' ? Math.max(0, place) : place === 'earliest' ? -2 : -1;
    out.count(1).string(topic);
    out.structs([...leaderEpochs], ([partition, epoch]) => {
      out.int32(partition);
      (version >= 4 ? out.int32(epoch) : out).int64(time);
    });
    const decode = (bytes: Buffer, throttled: (millis: number) => void): [number, number][] => {
      const input = atPartitions(new WireReader(bytes), throttled);
      return input.structs(() => {
        const [partition, errorCode, _time, offset] = [input.int32(), input.int16(), input.int64(), input.int64()];
        if (version >= 4) input.skip(4);
        check({ errorCode });
        return [partition, offset];
      });
    };
    return { key: LIST_OFFSETS, version, body: out.finish(), decode };
  };
}

/** Where, in the present leader's log, the records of an earlier leader end. -1 if that is not known. */
export function epochEndRequest(topic: string, partition: number, present: number, earlier: number): Request<number> {
  return (versions) => {
    const version = chooseVersion(versions, OFFSET_FOR_LEADER_EPOCH, [2, 3]);
    const out = new WireWriter();
    if (version >= 3) out.int32(CONSUMER);
    out.count(1).string(topic).count(1).int32(partition).int32(present).int32(earlier);
    const decode = (bytes: Buffer, throttled: (millis: number) => void): number => {
      const input = atPartitions(new WireReader(bytes), throttled);
      const [_count, errorCode, _partition, _epoch] = [input.count(), input.int16(), input.int32(), input.int32()];
      check({ errorCode });
      return input.int64();
    };
    return { key: OFFSET_FOR_LEADER_EPOCH, version, body: out.finish(), decode };
  };
}

/**
 * The metadata that a group has committed for a topic's first partition, or nothing. From Kafka 2.5 on, the broker
 * refuses while a transaction that would change it is still ending.
 */
export function committedNoteRequest(group: string, topic: string): Request<string> {
  return (versions) => {
    const version = chooseVersion(versions, OFFSET_FETCH, [3, 7]);
    const isFlexible = version === 7;
    const out = new WireWriter(isFlexible).string(group);
    out.structs([topic], () => out.string(topic).count(1).int32(0));
    if (isFlexible) out.int8(1);
    const decode = (bytes: Buffer, throttled: (millis: number) => void): string => {
      const input = new WireReader(bytes, isFlexible);
      throttled(input.int32());
      const notes = input.structs(() => {
        input.string();
        return input.structs(() => {
          input.skip(isFlexible ? 16 : 12);
          const note = input.string();
          check({ errorCode: input.int16() });
          return note;
        });
      });
      check({ errorCode: input.int16() });
      return notes.flat()[0] ?? '';
    };
    return { key: OFFSET_FETCH, version, isFlexible, body: out.tags().finish(), decode };
  };
}

/** Reads what comes before the partitions, in a reply about one topic. */
function atPartitions(input: WireReader, throttled: (millis: number) => void): WireReader {
  throttled(input.int32());
  input.count();
  input.string();
  return input;
}
