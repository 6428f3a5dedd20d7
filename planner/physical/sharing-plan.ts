/** What lets one plan serve many queries. `planner/sharing` explains how. */
import type { Comparison, Holding } from '../logical/plan.js';

/** Queries whose window has a SLIDE can differ in their `constants`, or in its length and share its `panes`, but not both. */
export type FamilyKind = 'constants' | 'panes';

/** What one query of a family has where another may differ. */
export interface Constants {
  /** One for each test of the fan-out. */
  readonly values: readonly (number | string)[];
  /** Of its window, if the fan-out holds that. */
  readonly length?: number;
}

export interface Variant extends Constants {
  /** Never used twice in one plan, even after a variant has gone. */
  readonly id: number;
}

/** Adds a column with the variant's id. If it `holds` rows, it gives changes. */
export interface FanOutBody {
  readonly kind: 'fanOut';
  readonly tests: readonly { readonly column: number; readonly fn: Comparison }[];
  readonly holds?: Holding;
  readonly ownTime?: number;
  /** How many late rows a dropped one counts as. */
  readonly standsFor?: number;
  readonly variants: readonly Variant[];
}
