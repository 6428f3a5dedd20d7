/** The sizes and granularities that a query leaves to the server, within bounds (Cammert, Krämer, Seeger and Vaupel, §4). */
import type { Bounds } from '../sql/syntax.js';

export interface Knob extends Bounds {
  readonly kind: 'range' | 'rows' | 'granularity';
  /** The streams beneath its window. */
  readonly stream: string;
}

/** A window's amount. It is that of a knob if `knob` is set, and `planned` is then only what estimates go by. */
export interface Amount {
  readonly planned: number;
  readonly largest: number;
  readonly knob?: number;
}

/** How far the knobs are turned, from 0 for the worst to 1 for the best. */
export interface Quality {
  readonly windows: number;
  readonly granularities: number;
}

export const BEST: Quality = { windows: 1, granularities: 1 };

/** A granularity is the finest doubled some number of times, so that the instants of a coarser one are among those of a finer. */
export function valueAt({ kind, worst, best }: Knob, { windows, granularities }: Quality): number {
  if (kind !== 'granularity') return Math.round(worst + windows * (best - worst));
  return best * 2 ** Math.round((1 - granularities) * Math.floor(Math.log2(worst / best)));
}

/** Collects the knobs of one query. */
export class Knobs {
  readonly all: Knob[] = [];

  constructor(private readonly quality = BEST) {}

  amountOf(knob: Knob): Amount {
    const largest = Math.max(knob.worst, knob.best);
    if (knob.worst === knob.best) return { planned: largest, largest };
    return { planned: valueAt(knob, this.quality), largest, knob: this.all.push(knob) - 1 };
  }
}
