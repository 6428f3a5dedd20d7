/** How two ways to spread a join are compared. */
import type { JoinStrategy } from '../logical/settings.js';
import { SqlError } from '../sql/sql-error.js';
import type { ComponentEstimate } from './plan.js';

export interface Weighed {
  readonly strategy?: JoinStrategy;
  readonly nanos: number;
  readonly estimate: Pick<ComponentEstimate, 'stateBytes'>;
}

/** A scheme that is later in the list, or has fewer tasks, must be this much cheaper, since it has more to lose by a wrong estimate. */
export const CLEARLY_CHEAPER = 0.95;
/** Unless its state is this much smaller. */
const CLEARLY_SMALLER = 0.7;
/** As a share of the memory limit. */
const ROOM = 0.7;

export function fitsIn(memoryLimit: number, { estimate }: Pick<Weighed, 'estimate'>): boolean {
  return estimate.stateBytes <= ROOM * memoryLimit;
}

export function beats(next: Weighed, best: Weighed): boolean {
  const isSmaller = next.estimate.stateBytes < CLEARLY_SMALLER * best.estimate.stateBytes;
  if (!isSmaller) return next.nanos < CLEARLY_CHEAPER * best.nanos;
  return next.nanos * (next.strategy === best.strategy ? CLEARLY_CHEAPER : 1) < best.nanos;
}

/** One that fits in memory is better than any that does not. */
export function betterOf<Each extends Weighed>(memoryLimit: number): (best: Each, next: Each) => Each {
  return (best, next) => {
    const fits = fitsIn(memoryLimit, next);
    return (fits === fitsIn(memoryLimit, best) ? beats(next, best) : fits) ? next : best;
  };
}

export function refusal(asked: JoinStrategy, lacking: string, at: number, between = 'the two sides'): SqlError {
  const message = `The ${asked} strategy needs ${lacking} between ${between}, and this join has none.`;
  return new SqlError('unsupported', message, at, "Use join_strategy 'auto' or 'broadcast'.");
}
