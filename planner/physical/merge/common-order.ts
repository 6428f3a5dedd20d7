/**
 * Looks for one order in which all the inputs of a join can be sorted, so that a row's matches lie close to it.
 *
 * Bands and equalities say that one column is at most another plus a constant. Chains of those give further such bounds,
 * between inputs that no condition ties directly.
 */
import { isText } from '../../logical/types.js';
import type { MergeOrder } from '../multi-join-plan.js';
import type { SpecOf } from '../plan.js';

type Join = Pick<SpecOf<'multiJoin'>, 'inputs' | 'ties'>;

interface Place {
  readonly input: number;
  readonly column: number;
}

/** `small ≤ large + by`. */
interface Bound {
  readonly small: Place;
  readonly large: Place;
  readonly by: number;
}

/** More than the constants of a condition can be out by, as a share of their size. */
const ROUNDING = 2 ** -44;

export function commonOrder(join: Join): MergeOrder | undefined {
  const shared = join.ties.equalities.filter((columns) => !columns.includes(null));
  const groups = join.inputs.map((_, input) => shared.map((columns) => columns[input] as number));
  const sweep = narrowestSweep(join.inputs.length, boundsOf(join));
  return sweep || shared.length > 0 ? { groups, sweep } : undefined;
}

function boundsOf({ inputs, ties }: Join): Bound[] {
  const ofRanges = ties.ranges.flatMap(({ from, to, columns, index: { keys, band, limits = [] } }): Bound[] => {
    const boundAt = (at: number, sign: number, by: number, magnitude: number): Bound => {
      const [own, other] = [
        { input: to, column: keys[at] },
        { input: from, column: columns[at] },
      ];
      const loosened = by + ROUNDING * (Math.abs(by) + magnitude);
      return sign > 0 ? { small: own, large: other, by: loosened } : { small: other, large: own, by: loosened };
    };
    if (band?.scales.every((scale) => scale === 1)) return [boundAt(0, 1, band.high, 0), boundAt(0, -1, -band.low, 0)];
    return limits.flatMap(({ sign, scale, offset, magnitude }, at) =>
      scale === sign ? boundAt(at, sign, offset, magnitude) : [],
    );
  });
  const ofEqualities = ties.equalities
    .filter((columns) => columns.includes(null))
    .flatMap((columns) => {
      const places = columns
        .flatMap((column, input) => (column === null ? [] : { input, column }))
        .filter(({ input, column }) => inputs[input].required.includes(column) && !isText(inputs[input].types[column]));
      return places.flatMap((small) => places.map((large) => ({ small, large, by: 0 })));
    });
  return [...ofRanges, ...ofEqualities];
}

function narrowestSweep(inputs: number, bounds: readonly Bound[]): MergeOrder['sweep'] {
  const nameOf = ({ input, column }: Place): string => `${input} ${column}`;
  const named = new Map(bounds.flatMap(({ small, large }) => [small, large]).map((place) => [nameOf(place), place]));
  const [names, places] = [[...named.keys()], [...named.values()]];
  const most = places.map((_, small) => places.map((__, large) => (small === large ? 0 : Infinity)));
  for (const { small, large, by } of bounds) {
    const [from, to] = [names.indexOf(nameOf(small)), names.indexOf(nameOf(large))];
    most[from][to] = Math.min(most[from][to], by);
  }
  for (const via of most.keys())
    for (const row of most) for (const to of most.keys()) row[to] = Math.min(row[to], row[via] + most[via][to]);

  const owned = Array.from({ length: inputs }, (_, input) =>
    [...places.keys()].filter((at) => places[at].input === input),
  );
  if (owned.some(({ length }) => length === 0)) return undefined;
  const least = (among: readonly number[], of: (place: number) => number): number =>
    among.reduce((best, next) => (of(next) < of(best) ? next : best));
  // The first input's two columns settle those of the others.
  const sweeps = owned[0].flatMap((key) =>
    owned[0].map((reach) => {
      const keys = owned.map((own, input) => (input === 0 ? key : least(own, (place) => most[place][reach])));
      const reaches = owned.map((own, input) => (input === 0 ? reach : least(own, (place) => most[key][place])));
      return reaches.map((own, input) => ({
        key: places[keys[input]].column,
        reach: places[own].column,
        slack: keys.map((theirs, other) => (other === input ? 0 : most[theirs][own])),
      }));
    }),
  );
  const widthOf = (sweep: (typeof sweeps)[number]): number =>
    sweep.flatMap(({ slack }) => slack).reduce((sum, each) => sum + each, 0);
  return sweeps.filter((sweep) => widthOf(sweep) < Infinity).sort((a, b) => widthOf(a) - widthOf(b))[0];
}
