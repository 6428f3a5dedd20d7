/** Says which task of the new plan gets each entry of an operator's state. */
import type { StateLabel } from '../../planner/physical/plan.js';
import type { Column } from '../batch/column.js';
import { rowCode } from '../batch/row-code.js';
import { bucketOf, ownersAmong } from '../exchange/key-owners.js';
import { classifierOf } from '../exchange/routing-table.js';
import type { Entries } from '../state/savepoint.js';

/** For each of the `tasks`, its entries. Those that may be anywhere go to `fallback`. */
export function divided(
  { ids, valuesOf }: Entries,
  { placement }: Pick<StateLabel, 'placement'>,
  tasks: number,
  fallback: number,
): Int32Array[] {
  const keys = placement?.keys.map((column) => valuesOf(column)?.gather(ids, ids.length));
  const owners = placement && keys?.every((key) => key !== undefined) && ownersOf(placement, keys, ids.length, tasks);
  const shareOf = (task: number): Int32Array =>
    owners ? ids.filter((_, entry) => owners[entry] === task) : ids.subarray(0, task === fallback ? ids.length : 0);
  return Array.from({ length: tasks }, (_, task) => shareOf(task));
}

/** The task to which each key is routed, where that leaves no choice. */
export function ownersOf(
  { routing }: Pick<NonNullable<StateLabel['placement']>, 'routing'>,
  keys: readonly Column[],
  size: number,
  tasks: number,
): Int32Array {
  const found = new Int32Array(size);
  if (routing) {
    classifierOf(routing)?.(keys, found);
    return found.map((own) => routing.classes[own][0][0]);
  }
  const [code, owners] = [rowCode(keys.map(({ storage }) => storage)), ownersAmong(tasks)];
  return found.map((_, row) => owners[bucketOf(code.hash(keys, row))]);
}
