/**
 * A sum over the hashes of a relation's rows, by which a reader knows whether they are still those that it had.
 *
 * After a crash a reader may be ahead of its parent, which replays. That gives the same changes, unless a topic has
 * lost records meanwhile. The reader would then be told to take back rows that it never had, and would keep others.
 */
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { layoutOf } from '../../runtime/batch/column.js';
import { type RowCode, rowCode } from '../../runtime/batch/row-code.js';

/** Gives the digest after these changes. */
export type Digester = (before: number, changes: Batch) => number;

/** Nothing for a result whose replay cannot leave a reader with the wrong rows. */
export function digesterFor({ kind, sources, columns }: PhysicalPlan): Digester | undefined {
  const mayLoseRecords = sources.some(({ connector }) => connector.kind === 'kafka' || connector.kind === 'result');
  if (kind === 'events' || !mayLoseRecords) return undefined;
  let code: RowCode | undefined;
  return (before, { size, columns: values, weight }) => {
    code ??= rowCode(layoutOf(columns.map(({ type }) => type)));
    const { hash } = code;
    let digest = before;
    for (let row = 0; row < size; row++) digest = (digest + Math.imul(weight[row], hash(values, row))) | 0;
    return digest;
  };
}

export function replayDiffered(name: string): string {
  return `After a crash, ${name} did not give the same changes again, as when its topic has lost records meanwhile`;
}
