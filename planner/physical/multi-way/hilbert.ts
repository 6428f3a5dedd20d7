/**
 * All combinations form a cube with an axis for each input, and each task owns an equal stretch of a Hilbert curve through
 * it (Zhang, Chen and Wang, 2012). So any number of tasks is used in full. A stretch is no box, and its task meets
 * combinations that belong to others, which is why each must be tested for its owner.
 */
import { volumeOf } from '../../cost/flows.js';
import { count } from '../../count.js';
import { membersOf } from '../../logical/input-sets.js';
import type { MultiScheme, OneHop } from './scheme.js';

/** For one coordinate, and for a whole cell. */
const [MOST_BITS, CELL_BITS] = [4, 12];

export const hilbert: MultiScheme<OneHop> = {
  layout: ({ model, tasks, output }) => {
    const axes = model.sides.length;
    const bits = Math.min(MOST_BITS, Math.floor(CELL_BITS / axes));
    const side = 2 ** bits;
    const owners = curveOf(axes, bits).map((place, _, { length }) => Math.floor((place * tasks) / length));
    const visited = count(axes).map(() => count(side).map(() => new Set<number>()));
    for (const [cell, owner] of owners.entries())
      for (let axis = 0; axis < axes; axis++) visited[axis][digitOf(cell, axis, axes, bits)].add(owner);
    const shares = count(tasks).map((task) =>
      visited.map((places) => places.filter((each) => each.has(task)).length / side),
    );
    const loads = shares.map((own) =>
      own.reduce((sum, share, input) => sum + share * volumeOf(model.sides[input]).rows, output / tasks),
    );
    const by = { kind: 'range', scale: 1, cuts: count(side - 1, 1), keepsNulls: false } as const;
    return {
      kind: 'oneHop',
      routes: visited.map((places) => ({ keys: [], routing: { by, classes: places.map((each) => [[...each]]) } })),
      cells: { side, owners },
      copiesOf: (set) =>
        shares.reduce((sum, own) => sum + membersOf(set).reduce((share, input) => share * own[input], 1), 0),
      peak: Math.max(...loads) / loads.reduce((a, b) => a + b) || 1,
      text: `each task owns a stretch of a curve through ${count(axes)
        .map(() => side)
        .join(' × ')} cells`,
    };
  },
};

function digitOf(cell: number, axis: number, axes: number, bits: number): number {
  return (cell >> (bits * (axes - 1 - axis))) & ((1 << bits) - 1);
}

const curves = new Map<number, readonly number[]>();

/** Each cell's place on the curve. */
function curveOf(axes: number, bits: number): readonly number[] {
  const curve =
    curves.get(axes) ??
    count(2 ** (axes * bits)).map((cell) =>
      placeOf(
        count(axes).map((axis) => digitOf(cell, axis, axes, bits)),
        bits,
      ),
    );
  curves.set(axes, curve);
  return curve;
}

/** After Skilling (2004): undo each level's turns and reflections, and read what is left as a Gray code. */
function placeOf(point: number[], bits: number): number {
  for (let level = bits - 1; level > 0; level--) {
    const lower = (1 << level) - 1;
    for (let axis = 0; axis < point.length; axis++) {
      const isReflected = (point[axis] >> level) & 1;
      const change = isReflected ? lower : (point[0] ^ point[axis]) & lower;
      point[0] ^= change;
      if (!isReflected) point[axis] ^= change;
    }
  }
  let place = 0;
  for (let level = bits - 1; level >= 0; level--)
    for (const coordinate of point) place = (place << 1) | ((place & 1) ^ ((coordinate >> level) & 1));
  return place;
}
