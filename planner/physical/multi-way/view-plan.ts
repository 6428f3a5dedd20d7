/** Which views a count or sum over a join needs, and how each is kept up. */
import { has, isWithin, membersOf } from '../../logical/input-sets.js';
import type { Ties } from '../../logical/ties.js';

/** A view is named by the set of inputs that it joins. */
export interface ViewPlan {
  /** That of all the inputs is last. */
  readonly views: readonly number[];
  readonly updates: readonly { readonly view: number; readonly input: number; readonly reads: readonly number[] }[];
}

export function planViews(ties: Ties, all: number): ViewPlan {
  const views = new Set([all]);
  const updates: ViewPlan['updates'][number][] = [];
  for (const view of views) {
    for (const input of membersOf(view)) {
      const reads = piecesOf(ties, view ^ (1 << input), input);
      for (const piece of reads) views.add(piece);
      updates.push({ view, input, reads });
    }
  }
  return { views: [...views].sort((a, b) => a - b), updates };
}

/** What is left falls apart where only the given input tied it together, and each piece can be looked up alone. */
function piecesOf({ equalities, tests }: Ties, rest: number, given: number): number[] {
  const bonds = [
    ...equalities.filter(({ inputs }) => !has(inputs, given)),
    ...tests.filter(({ inputs }) => isWithin(inputs, rest)),
  ];
  return bonds.reduce(
    (pieces, { inputs }) => {
      const bound = pieces.filter((piece) => piece & inputs).reduce((a, b) => a | b, 0);
      return bound === 0 ? pieces : [...pieces.filter((piece) => !(piece & inputs)), bound];
    },
    membersOf(rest).map((input) => 1 << input),
  );
}
