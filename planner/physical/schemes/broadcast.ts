import { gridLoad } from '../../cost/join-cost.js';
import { count } from '../../count.js';
import { dealtAmong, type Scheme, singly, TO_ALL } from './scheme.js';

/** Every task has all of the smaller side, and a share of the other. */
export const broadcast: Scheme = {
  layout: ({ work, tasks, watchesLeft }) => {
    const copiesLeft = !watchesLeft && work.isStored[0] && work.rows[0] < work.rows[1];
    const routes = [dealtAmong(singly(count(tasks))), TO_ALL];
    return {
      routes: copiesLeft ? routes.toReversed() : routes,
      load: gridLoad(work, copiesLeft ? [1, tasks] : [tasks, 1]),
      text: `every task has the whole ${copiesLeft ? 'first' : 'second'} input`,
    };
  },
};
