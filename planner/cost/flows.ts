/**
 * How many rows an edge carries, and for how long they hold. Everything is counted over one *horizon*, the event time
 * that the statistics cover, so that a file, a table and an endless stream can be compared. The formulas are those of
 * Cammert, Krämer, Seeger and Vaupel (§3), with their mean gap as horizon / rows and their validity as cover × horizon.
 */

export interface Amount {
  /** Those that come, not counting their being taken back. */
  readonly rows: number;
  /** The share of the horizon for which a row holds, on average. */
  readonly cover: number;
  /** Rows pile up, as in a table or a full history. */
  readonly stays: boolean;
  readonly retracts: boolean;
  readonly isEvents: boolean;
}

/** Rows that pass over the time that the statistics cover, and those among them that hold at one instant. */
export interface Volume {
  readonly rows: number;
  readonly held: number;
  /** Where they wait for the next step of a window, how many come in one. */
  readonly inStep?: number;
}

export function volumeOf({ rows, cover, stays, retracts, isEvents }: Amount): Volume {
  return { rows: retracts && !stays ? 2 * rows : rows, held: isEvents ? 0 : stays ? rows : rows * cover };
}

/** The share of all pairs that hold at some same instant. */
export function overlapOf(a: Amount, b: Amount): number {
  return a.stays && b.stays ? 1 : Math.min(1, a.cover + b.cover);
}

/** `selectivity` is the share of the overlapping pairs that match. */
export function joined(a: Amount, b: Amount, selectivity: number): Amount {
  const overlap = overlapOf(a, b);
  const stays = a.stays && b.stays;
  const isEvents = a.isEvents || b.isEvents;
  return {
    rows: Math.min(a.rows * b.rows * overlap * selectivity, 1e30),
    cover: stays ? Math.min(a.cover, b.cover) : (a.cover * b.cover) / overlap,
    stays,
    retracts: !isEvents && ((a.retracts && !a.stays) || (b.retracts && !b.stays)),
    isEvents,
  };
}

/** For rows that each last this share of the horizon, unless it ends first. */
export function lasting(share: number): Pick<Amount, 'cover' | 'stays'> {
  return share >= 1 ? { cover: 0.5, stays: true } : { cover: share * (1 - share / 2), stays: false };
}

/** How many of so many equally likely `values` there are among some rows. */
export function distinctAmong(rows: number, values: number): number {
  return values * -Math.expm1(-rows / values) || 0;
}
