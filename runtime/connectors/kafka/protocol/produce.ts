/** Produce, with record batches that are sent from where they lie. */
import type { Status } from './kafkajs.js';
import { chooseVersion, type Request, WireReader, WireWriter } from './wire.js';

const PRODUCE = 0;
const ALL_REPLICAS = -1;
/** For how long a leader waits for its followers. It is asked again after that. */
const REPLICATION_MILLIS = 2000;

export interface Outgoing {
  readonly partition: number;
  readonly bytes: Buffer;
}

export interface Receipt extends Status {
  readonly partition: number;
  readonly baseOffset: number;
}

/** At most one batch for each partition. */
export function produceRequest(
  transactionalId: string | null,
  topic: string,
  batches: readonly Outgoing[],
): Request<Receipt[]> {
  return (versions) => {
    const version = chooseVersion(versions, PRODUCE, [3, 7, 8]);
    const out = new WireWriter().string(transactionalId).int16(ALL_REPLICAS).int32(REPLICATION_MILLIS);
    out.count(1).string(topic);
    out.structs(batches, ({ partition, bytes }) => out.int32(partition).records(bytes));
    const decode = (bytes: Buffer, throttled: (millis: number) => void): Receipt[] => {
      const input = new WireReader(bytes);
      const topics = input.structs(() => {
        input.string();
        return input.structs(() => readReceipt(input, version));
      });
      throttled(input.int32());
      return topics.flat();
    };
    return { key: PRODUCE, version, body: out.finish(), waitMillis: REPLICATION_MILLIS, decode };
  };
}

function readReceipt(input: WireReader, version: number): Receipt {
  const receipt = { partition: input.int32(), errorCode: input.int16(), baseOffset: input.int64() };
  input.skip(version >= 5 ? 16 : 8);
  if (version < 8) return receipt;
  const ofRecords = input.structs(() => [input.int32(), input.string()] as const);
  const ofBatch = input.string();
  return { ...receipt, errorMessage: ofRecords[0]?.[1] || ofBatch };
}
