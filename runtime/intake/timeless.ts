import type { Source } from '../../planner/physical/plan.js';

/**
 * Whether a query with these sources reads this one as a table without times, whose rows hold from the start. A named
 * query over such tables is one too, beside a stream. Otherwise its changes keep the times that it gave them.
 */
export function isReadAsTimeless(source: Source, all: readonly Source[]): boolean {
  return hasNoTimes(source) && (source.connector.kind !== 'result' || !all.every(hasNoTimes));
}

function hasNoTimes({ kind, timeColumn, connector }: Source): boolean {
  return connector.kind === 'result' ? connector.isTimeless : kind === 'table' && timeColumn === undefined;
}
