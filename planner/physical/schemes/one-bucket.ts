import { cheapestGrid, gridLoad, outputOf } from '../../cost/join-cost.js';
import { count } from '../../count.js';
import { dealtAmong, gridOf, type Scheme } from './scheme.js';

/** Each left row visits one line of a grid and each right row one column, so any pair meets once (Okcan and Riedewald, 2011). */
export const oneBucket: Scheme = {
  layout: ({ work, tasks }) => {
    const shape = cheapestGrid(work.rows[0], work.rows[1], outputOf(work), tasks);
    return {
      routes: gridOf(count(tasks), shape).map(dealtAmong),
      load: gridLoad(work, shape),
      text: `a ${shape.join(' × ')} grid`,
    };
  },
};

/** The same at first. `migration/resize.ts` then keeps its shape in step with what its tasks hold (Elseidy and others, 2014). */
export const adaptiveGrid: Scheme = {
  isOnlyAsked: true,
  layout: (join) => {
    const grid = oneBucket.layout(join);
    return { ...grid, text: `at first ${grid.text}` };
  },
};
