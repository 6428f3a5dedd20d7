/** A Kafka record may have no timestamp. It then has the time of its arrival, wherever its timestamp would be used. */
import type { Source, SqlType } from '../../planner/physical/plan.js';
import { type Column, newColumn, storageOf, type Value } from '../batch/column.js';
import type { Records } from '../formats/records.js';
import { scaleOf } from '../values/conversions.js';
import { rescale } from '../values/exact.js';
import { DAY, floorTo } from '../values/timestamps.js';

const NO_TIMESTAMP = -1;

/** Gives nothing if no time needs replacing. Records may be shared between queries, so they are not changed. */
export function withArrivalTimes(
  source: Source,
  records: Records,
  recordTimes: Float64Array,
  arrivalOf: (offset: number) => number,
): { records: Records; recordTimes: Float64Array } | undefined {
  const { size, decoded, offsets, deleted } = records;
  const isStamp = (column: number): boolean => source.columns[column].metadata?.part === 'timestamp';
  // A stream may have no time of its own, and a table's deletions have none.
  const usesTimes = source.timeColumn === undefined ? source.kind === 'stream' : deleted !== undefined;
  if (!(usesTimes || decoded.some(isStamp)) || !recordTimes.includes(NO_TIMESTAMP)) return undefined;
  const times = recordTimes.map((time, row) => (time === NO_TIMESTAMP ? arrivalOf(offsets[row]) : time));
  const columns = records.columns.map((values, index): Column => {
    const column = decoded[index];
    if (!isStamp(column) && column !== source.timeColumn) return values;
    const copy = newColumn(values.storage, size);
    for (let row = 0; row < size; row++) {
      const tookStamp = isStamp(column) || (deleted?.[row] === 1 && values.get(row) === NO_TIMESTAMP);
      if (recordTimes[row] !== NO_TIMESTAMP || !tookStamp) copy.copy(row, values, row);
      else copy.set(row, asValue(times[row], source.columns[column].type));
    }
    return copy;
  });
  return { records: { ...records, columns }, recordTimes: times };
}

function asValue(time: number, type: SqlType): Value {
  if (type.kind === 'date') return floorTo(time, DAY);
  return storageOf(type) === 'text' ? String(time) : rescale(time, 0, scaleOf(type));
}
