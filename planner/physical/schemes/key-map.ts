/**
 * Deals the keys that the statistics know to the tasks, heaviest first (Vitorović, 2023, §6.1), and fills up with the
 * other keys in hashed portions. A key that is too heavy for one task gets a small grid of its own.
 */
import { cheapestGrid, outputOf, replicated } from '../../cost/join-cost.js';
import type { KeyShare } from '../../cost/selectivity.js';
import { count } from '../../count.js';
import type { Key } from '../plan.js';
import { gridOf, needsEquality, type Scheme } from './scheme.js';

const PORTIONS_PER_TASK = 16;
/** As shares of a task's fair load: the heaviest key that stays whole, and the cells that a heavier one is cut into. */
const [HEAVIEST_WHOLE, CELL] = [0.7, 0.4];

export const keyMap: Scheme = {
  isElaborate: true,
  needs: needsEquality,
  layout: ({ keys, keyModel: { frequent, rare }, work, tasks, watchesLeft }) => {
    const portions = PORTIONS_PER_TASK * tasks;
    const portion = { shares: rare.shares.map((share) => share / portions), output: rare.output / portions };
    const fair = (work.rows[0] + work.rows[1] + outputOf(work)) / tasks;
    const classes = [...frequent, ...Array<KeyShare>(portions).fill(portion)].map(({ shares, output }) => {
      const [left, right, pairs] = [shares[0] * work.rows[0], shares[1] * work.rows[1], output * outputOf(work)];
      const whole = left + right + pairs;
      const cells = whole > HEAVIEST_WHOLE * fair ? Math.min(tasks, Math.ceil(whole / (CELL * fair))) : 1;
      const shape = watchesLeft ? [cells, 1] : cheapestGrid(left, right, pairs, cells);
      const cell = left / shape[0] + right / shape[1] + pairs / (shape[0] * shape[1]);
      return { shares, shape, cell, grid: [] as number[][][] };
    });

    const loads = Array<number>(tasks).fill(0);
    for (const each of classes.toSorted((a, b) => b.cell - a.cell)) {
      const idlest = count(tasks)
        .sort((a, b) => loads[a] - loads[b])
        .slice(0, each.shape[0] * each.shape[1]);
      // Even a portion that is expected to be empty counts a little, so that such portions are dealt out too.
      for (const task of idlest) loads[task] += Math.max(each.cell, fair * 1e-6);
      each.grid = gridOf(idlest, each.shape);
    }

    const known = frequent.map(({ value }): Key[] => (keys[0].length === 1 ? [value] : JSON.parse(value as string)));
    const copies = [0, 1].map((side) =>
      classes.reduce((sum, { shares, shape }) => sum + shares[side] * (shape[1 - side] - 1), 1),
    );
    const split = classes.filter(({ shape }) => shape[0] * shape[1] > 1).length;
    // Few rare keys may fall unevenly into the portions.
    const unlucky = Math.max(
      0,
      ...classes.slice(-1).map(({ cell }) => (cell * portions) / Math.sqrt(rare.distinct * tasks)),
    );
    return {
      routes: keys.map((own, side) => ({
        kind: 'table',
        keys: own,
        routing: { by: { kind: 'key', known }, classes: classes.map(({ grid }) => grid[side]) },
      })),
      load: replicated(work, copies, Math.max(...loads) + (tasks > 1 ? unlucky : 0)),
      text: `${known.length} known keys are dealt out${split > 0 ? `, ${split} of them over several tasks` : ''}`,
    };
  },
};
