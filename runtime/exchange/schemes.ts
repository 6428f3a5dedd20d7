/** Which tasks receive each row. */
import type { ComponentInput } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import { pick } from '../batch/column.js';
import { type RowCode, rowCode } from '../batch/row-code.js';
import { bucketOf, ownersAmong } from './key-owners.js';
import { scaledHash, tableRouter } from './routing-table.js';

/** Gives each receiver's share of a batch. */
export type Router = (batch: Batch) => readonly (Batch | undefined)[];

/** The tasks that one sender has a channel to. */
export function receiversOf({ scheme }: ComponentInput, sender: number, tasks: number): number[] {
  if (scheme === 'next') return sender + 1 < tasks ? [sender + 1] : [];
  return scheme === 'forward' || scheme === 'beside'
    ? [sender % tasks]
    : Array.from({ length: tasks }, (_, task) => task);
}

export function routerFor(input: ComponentInput, receivers: number): Router {
  const { scheme, keys, routing } = input;
  if (routing) return tableRouter(routing, input, receivers);
  if (scheme === 'hash' && receivers > 1)
    return hashRouter(keys, receivers, input.isConsistent ? ownersAmong(receivers) : undefined);
  if (scheme === 'beside') return () => [];
  if (scheme === 'round_robin') return roundRobin(receivers);
  return (batch) => (scheme === 'broadcast' ? Array.from({ length: receivers }, () => batch) : [batch]);
}

function roundRobin(tasks: number): Router {
  let dealt = 0;
  return (batch) => Array<Batch | undefined>(tasks).with(dealt++ % tasks, batch);
}

function hashRouter(keys: readonly number[], tasks: number, owners: Uint8Array | undefined): Router {
  let code: RowCode | undefined;
  return (batch) => {
    const columns = pick(batch.columns, keys);
    code ??= rowCode(columns.map(({ storage }) => storage));
    const targets = new Uint8Array(batch.size);
    const offsets = new Int32Array(tasks + 1);
    for (let row = 0; row < batch.size; row++) {
      const hash = code.hash(columns, row);
      const task = owners ? owners[bucketOf(hash)] : scaledHash(hash, tasks);
      targets[row] = task;
      offsets[task + 1]++;
    }
    for (let task = 0; task < tasks; task++) offsets[task + 1] += offsets[task];
    const rows = new Int32Array(batch.size);
    const next = offsets.slice();
    for (let row = 0; row < batch.size; row++) rows[next[targets[row]]++] = row;
    return Array.from({ length: tasks }, (_, task) => {
      const count = offsets[task + 1] - offsets[task];
      return count > 0 ? batch.keep(rows.subarray(offsets[task]), count) : undefined;
    });
  };
}
