import { hashedPeak, outputOf, replicated } from '../../cost/join-cost.js';
import { needsEquality, type Scheme } from './scheme.js';

/** Equal keys go to the same task. No row is copied, but one task has all of a frequent key. */
export const hash: Scheme = {
  needs: needsEquality,
  layout: ({ keys, keyModel, work, tasks }) => ({
    routes: keys.map((own) => ({ kind: 'hash', keys: own })),
    load: replicated(work, [1, 1], hashedPeak(keyModel, work.rows, outputOf(work), tasks)),
    text: 'each key on one task',
  }),
};
