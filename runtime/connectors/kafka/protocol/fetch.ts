/** Fetch, for one topic. The records of its reply are left as bytes. */
import type { Aborted } from '../records.js';
import { check } from './kafkajs.js';
import type { TopicName } from './metadata.js';
import { chooseVersion, type Request, WireReader, WireWriter } from './wire.js';

const FETCH = 1;
/** From this version on a topic is asked for by its id, so that one made anew under its name is never read by mistake. */
const BY_ID = 13;
const [CONSUMER, READ_COMMITTED, NO_SESSION, UNKNOWN] = [-1, 1, -1, -1];

export interface Wanted {
  readonly partition: number;
  readonly offset: number;
  /** A broker that is in another epoch refuses. */
  readonly leaderEpoch: number;
}

export interface PartitionReply {
  readonly partition: number;
  readonly errorCode: number;
  /** Where the committed records end for now. */
  readonly endOffset: number;
  readonly aborted: readonly Aborted[];
  readonly recordSet: Buffer;
}

/** A broker that is throttling the client answers for no partition. */
export function fetchRequest(
  { name, id }: TopicName,
  wanted: readonly Wanted[],
  { waitMillis, bytes, bytesEach }: { waitMillis: number; bytes: number; bytesEach: number },
): Request<PartitionReply[]> {
  return (versions) => {
    const version = chooseVersion(versions, FETCH, [4, 5, 6, 7, 8, 9, 10, 11, ...(id ? [BY_ID] : [])]);
    const isFlexible = version === BY_ID;
    const out = new WireWriter(isFlexible).int32(CONSUMER).int32(waitMillis).int32(1).int32(bytes).int8(READ_COMMITTED);
    if (version >= 7) out.int32(0).int32(NO_SESSION);
    out.structs([name], () =>
      (isFlexible ? out.uuid(id) : out.string(name)).structs(wanted, ({ partition, offset, leaderEpoch }) => {
        out.int32(partition);
        if (version >= 9) out.int32(leaderEpoch);
        out.int64(offset);
        if (isFlexible) out.int32(UNKNOWN);
        if (version >= 5) out.int64(UNKNOWN);
        out.int32(bytesEach);
      }),
    );
    // No partitions to forget, and no rack.
    if (version >= 7) out.count(0);
    if (version >= 11) out.string('');
    const decode = (reply: Buffer, throttled: (millis: number) => void): PartitionReply[] => {
      const input = new WireReader(reply, isFlexible);
      throttled(input.int32());
      if (version >= 7) check({ errorCode: input.int16() });
      if (version >= 7) input.skip(4);
      const topics = input.structs(() => {
        if (isFlexible) input.uuid();
        else input.string();
        return input.structs(() => readPartition(input, version));
      });
      return topics.flat();
    };
    return { key: FETCH, version, isFlexible, body: out.tags().finish(), waitMillis, decode };
  };
}

function readPartition(input: WireReader, version: number): PartitionReply {
  const [partition, errorCode, highWatermark, lastStable] = [
    input.int32(),
    input.int16(),
    input.int64(),
    input.int64(),
  ];
  // The start of the log, and further on the preferred replica.
  if (version >= 5) input.skip(8);
  const aborted = input.structs(() => ({ producer: input.bigint(), firstOffset: input.int64() }));
  if (version >= 11) input.skip(4);
  const endOffset = lastStable < 0 ? highWatermark : lastStable;
  return { partition, errorCode, endOffset, aborted, recordSet: input.records() };
}
