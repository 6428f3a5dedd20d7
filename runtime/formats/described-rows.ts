/** Rows as they are shown among the rejects. */
import type { Source } from '../../planner/physical/plan.js';
import type { Column } from '../batch/column.js';
import { jsonWriterFor } from '../values/conversions.js';
import { sample } from './records.js';

/** A JSON object of the source's `decoded` columns, which `columns` begins with. */
export function describeRow(
  source: Source,
  decoded: readonly number[],
  columns: readonly Column[],
  row: number,
): string {
  const { connector } = source;
  const members = decoded.flatMap((declared, at) => {
    if (connector.kind === 'result' && declared >= connector.shown) return [];
    const { name, type } = source.columns[declared];
    return `${JSON.stringify(name)}:${columns[at].isNull(row) ? 'null' : jsonWriterFor(type)(columns[at].get(row))}`;
  });
  return sample(`{${members}}`);
}
