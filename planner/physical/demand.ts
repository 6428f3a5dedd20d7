/** What queries need in the long run, and how far their elastic windows can be opened (Cammert, Krämer, Seeger and Vaupel, §4). */

import { NANOS } from '../cost/unit-costs.js';
import type { Quality } from '../logical/knobs.js';
import type { PhysicalPlan } from './plan.js';

export interface Demand {
  readonly bytes: number;
  readonly cores: number;
}

const NO_DEMAND: Demand = { bytes: 0, cores: 0 };
export const WORST: Quality = { windows: 0, granularities: 0 };

/** The cost model is asked only at these qualities, and a straight line is drawn between them. */
const STEPS = [1, 0.75, 0.5, 0.25, 0];
const BISECTIONS = 8;

export function total(demands: readonly Demand[]): Demand {
  return demands.reduce((sum, each) => ({ bytes: sum.bytes + each.bytes, cores: sum.cores + each.cores }), NO_DEMAND);
}

export function fits(demand: Demand, budget: Demand): boolean {
  return demand.bytes <= budget.bytes && demand.cores <= budget.cores;
}

/** For a plan with estimates, whose input comes as fast as its event time passes. */
export function demandOf({ components, horizon }: PhysicalPlan): Demand {
  if (horizon === undefined) return NO_DEMAND;
  return total(
    components.map(({ feed, estimate }) => ({
      bytes: estimate?.stateBytes ?? 0,
      cores: ((estimate?.busyMillis ?? 0) + ((feed?.volume?.rows ?? 0) * NANOS.read) / 1e6) / horizon,
    })),
  );
}

/** All knobs are turned down together, a step at a time, until the queries fit. Then the windows get what is left. */
export async function bestQuality(
  demandAt: (quality: Quality) => Promise<Demand>,
  budget: Demand,
): Promise<{ quality: Quality; demand: Demand }> {
  for (const granularities of STEPS) {
    let [low, least] = [granularities, await demandAt({ windows: granularities, granularities })];
    if (!fits(least, budget)) continue;
    for (const high of STEPS.filter((step) => step > granularities).reverse()) {
      const most = await demandAt({ windows: high, granularities });
      const share = shareThatFits(least, most, budget);
      [low, least] = [low + (high - low) * share, between(least, most, share)];
      if (share < 1) break;
    }
    return { quality: { windows: low, granularities }, demand: least };
  }
  return { quality: WORST, demand: await demandAt(WORST) };
}

function between(least: Demand, most: Demand, share: number): Demand {
  return {
    bytes: least.bytes + share * (most.bytes - least.bytes),
    cores: least.cores + share * (most.cores - least.cores),
  };
}

function shareThatFits(least: Demand, most: Demand, budget: Demand): number {
  if (fits(most, budget)) return 1;
  let share = 0;
  for (let step = 0.5; step >= 2 ** -BISECTIONS; step /= 2)
    if (fits(between(least, most, share + step), budget)) share += step;
  return share;
}
