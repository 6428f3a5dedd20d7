import type { IndexSpec, JoinSide } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import { type Column, type Layout, layoutOf, pick } from '../batch/column.js';
import { HeldRows, type SlotLinks } from './held-rows.js';
import { KeyLists } from './key-lists.js';
import { KeyTrees } from './key-trees.js';

/** Finds the slots that may match a row of another input. It may give more than do, but never fewer. */
export interface SlotSearch {
  /** The first slot for these keys, or NONE. `after` leads on from it, so long as nothing is linked or unlinked. */
  first(keys: readonly Column[], row: number): number;
  after(slot: number): number;
}

export interface SlotFinder extends SlotSearch, SlotLinks {
  /** Names the keys that `link` takes rows from. */
  read(keys: readonly Column[]): void;
}

export function finderFor(keys: Layout, { band, limits }: IndexSpec): SlotFinder {
  return limits ? new KeyTrees(keys, limits) : new KeyLists(keys, band);
}

/** One side of a two-way join: the rows that hold now, and a way to find them. */
export class JoinIndex extends HeldRows implements SlotSearch {
  protected readonly finder: SlotFinder;

  constructor(
    private readonly side: JoinSide,
    expires = true,
  ) {
    const layout = layoutOf(side.types);
    super(layout, side.retracts, expires);
    this.finder = finderFor(pick(layout, side.keys), side);
  }

  override read(batch: Batch): void {
    super.read(batch);
    if (batch.size > 0) this.finder.read(pick(batch.columns, this.side.keys));
  }

  first(keys: readonly Column[], row: number): number {
    return this.finder.first(keys, row);
  }

  after(slot: number): number {
    return this.finder.after(slot);
  }
}
