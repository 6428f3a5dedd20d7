/** What a broker takes at once, unless it has been told otherwise. */
export const USUAL_BATCH_BYTES = 2 ** 20;
const RECORD_OVERHEAD = 64;

/** A record that is too large by itself is alone in its batch. */
export function* inBatches<Record>(
  records: Iterable<Record>,
  mostBytes: number,
  bytesOf: (record: Record) => number,
): Generator<Record[]> {
  let [batch, bytes] = [[] as Record[], 0];
  for (const record of records) {
    const own = RECORD_OVERHEAD + bytesOf(record);
    if (bytes + own > mostBytes && batch.length > 0) {
      yield batch;
      [batch, bytes] = [[], 0];
    }
    batch.push(record);
    bytes += own;
  }
  if (batch.length > 0) yield batch;
}
