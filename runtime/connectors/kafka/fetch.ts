/** The reply to a Fetch request for one topic, in versions 4 to 11 of Kafka's protocol. Its records are left as bytes. */
import { type Aborted, longAt } from './records.js';

export interface PartitionReply {
  readonly partition: number;
  readonly errorCode: number;
  /** Where the committed records end for now. */
  readonly endOffset: number;
  readonly aborted: readonly Aborted[];
  readonly recordSet: Buffer;
}

export interface FetchReply {
  /** The name by which kafkajs obeys a broker's quota. */
  readonly clientSideThrottleTime: number;
  readonly errorCode: number;
  readonly partitions: readonly PartitionReply[];
}

export function decodeFetchReply(bytes: Buffer, version: number): FetchReply {
  let at = 0;
  const skip = (length: number): number => {
    at += length;
    return at - length;
  };
  const short = (): number => bytes.readInt16BE(skip(2));
  const int = (): number => bytes.readInt32BE(skip(4));
  const long = (): number => longAt(bytes, skip(8));
  const list = <Item>(read: () => Item): Item[] => Array.from({ length: Math.max(0, int()) }, read);

  const readPartition = (): PartitionReply => {
    const [partition, errorCode, highWatermark, lastStable] = [int(), short(), long(), long()];
    // The start of the log, and further on the preferred replica.
    if (version >= 5) long();
    const aborted = list(() => ({ producer: bytes.readBigInt64BE(skip(8)), firstOffset: long() }));
    if (version >= 11) int();
    const recordSet = bytes.subarray(skip(Math.max(0, int())), at);
    return { partition, errorCode, endOffset: lastStable < 0 ? highWatermark : lastStable, aborted, recordSet };
  };
  const throttleTime = int();
  const [errorCode] = version >= 7 ? [short(), int()] : [0];
  const topics = list(() => {
    skip(short());
    return list(readPartition);
  });
  return { clientSideThrottleTime: version >= 8 ? throttleTime : 0, errorCode, partitions: topics.flat() };
}
