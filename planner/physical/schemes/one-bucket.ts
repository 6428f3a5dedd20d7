import { cheapestGrid, gridLoad, outputOf } from '../../cost/join-cost.js';
import { anyOf, count, gridOf, type Scheme } from './scheme.js';

/** Each left row visits one line of a grid and each right row one column, so any pair meets once (Okcan and Riedewald, 2011). */
export const oneBucket: Scheme = {
  layout: ({ work, tasks }) => {
    const shape = cheapestGrid(work.rows[0], work.rows[1], outputOf(work), tasks);
    return {
      routes: gridOf(count(tasks), shape).map(anyOf),
      load: gridLoad(work, shape),
      text: `a ${shape.join(' × ')} grid`,
    };
  },
};
