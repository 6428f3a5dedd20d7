import { hashedPeak, outputOf } from '../../cost/join-cost.js';
import { count } from '../../count.js';
import { dealtAmong, type Scheme, singly, TO_ALL } from './scheme.js';

/** Every task stores a share of both sides, by key if there is one. Each batch of new rows is shown to all of them. */
export const microBatch: Scheme = {
  layout: ({ keys, keyModel, work, tasks }) => {
    const hasKeys = keys[0].length > 0;
    const stored = work.rows.map((rows, side) => (work.isStored[side] ? rows : 0));
    const probes = (work.isStored[1] ? work.rows[0] : 0) + (work.isStored[0] ? work.rows[1] : 0);
    const own = hasKeys
      ? hashedPeak(keyModel, stored, outputOf(work), tasks)
      : (stored[0] + stored[1] + outputOf(work)) / tasks;
    return {
      routes: [TO_ALL, TO_ALL],
      storeRoutes: keys.map((exprs) => (hasKeys ? { kind: 'hash', keys: exprs } : dealtAmong(singly(count(tasks))))),
      load: {
        stores: [1, 1],
        probes: [tasks, tasks],
        delivered: stored[0] + stored[1] + probes * tasks,
        busiest: probes + own,
      },
      text: 'each row is stored once, and probes every task',
    };
  },
};
