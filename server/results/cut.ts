/** How a result goes over from one definition to another: at one instant, the *cut*, it gives the difference between the two. */
import { setImmediate } from 'node:timers/promises';
import { type Batch, filled, NO_ROWS } from '../../runtime/batch/batch.js';
import { layoutOf } from '../../runtime/batch/column.js';
import { concat } from '../../runtime/batch/merging.js';
import { RowBag } from '../../runtime/state/row-bag.js';
import type { Hold } from './change-log.js';
import type { Collection } from './collection.js';
import { type Forms, isSameForm, loggedTypes, nettedIn, turnOfEra } from './forms.js';
import { PastRows } from './past-rows.js';

const BYTES_PER_STEP = 1024 * 1024;

export interface Cut {
  /** Minus infinity if the result had published nothing. */
  readonly time: number;
  /** The changes of that instant, as the log is to have them. */
  readonly changes: Batch;
  /** Those that the result has from then on. */
  readonly forms: Forms;
}

/** Keeps a log from an instant on, for no reader in particular. */
export class Claim implements Hold {
  readonly names = [];
  readonly paces = false;

  constructor(
    readonly result: Collection,
    private readonly needed: () => number,
  ) {
    result.changes.holds.add(this);
  }

  get time(): number {
    return this.needed();
  }

  get savedTime(): number {
    return this.needed();
  }

  checkpoint(): void {}

  /** The changes after its time, and before `until`. */
  read(until: number, mostBytes?: number): Batch[] {
    if (this.time < this.result.changes.droppedThrough) throw this.loss;
    return this.result.changes.read(this.time, until, mostBytes);
  }

  get loss(): Error {
    return new Error(`${this.result.name} has dropped changes that were still needed, beyond the --reader-backlog`);
  }

  release(): void {
    this.result.changes.holds.delete(this);
  }
}

/** One of the two results, whose rows at `through` have been counted. */
interface Side {
  readonly claim: Claim;
  readonly sign: number;
  through?: number;
}

/** What the new result has beyond the old. It is worked out while both run on, so that little is left for the cut. */
export class Difference {
  private readonly sides: readonly [old: Side, fresh: Side];
  /** Only for a relation that keeps its form. */
  private readonly bag?: RowBag;

  constructor(
    private readonly old: Collection,
    private readonly fresh: Collection,
  ) {
    const sideOf = (result: Collection, sign: number): Side => {
      const side: Side = { sign, claim: new Claim(result, () => side.through ?? old.time ?? -Infinity) };
      return side;
    };
    this.sides = [sideOf(old, -1), sideOf(fresh, 1)];
    const { present } = fresh.forms;
    if (present.kind === 'relation' && isSameForm(present, old.forms.present))
      this.bag = new RowBag(layoutOf(loggedTypes(present)));
  }

  /** Counts what both have given by now, a little at a time. */
  async follow(): Promise<void> {
    const { old, fresh, sides } = this;
    if (old.time === null || fresh.time === null) return;
    for (const side of sides) await this.count(side, Math.min(old.time, side.claim.result.time as number));
  }

  /** The old result is withheld, and the new has passed its watermark. */
  async cut(): Promise<Cut> {
    const { old, fresh, sides, bag } = this;
    const form = fresh.forms.present;
    if (old.time === null) return { time: -Infinity, changes: NO_ROWS, forms: old.forms.followedBy(form) };
    const time = old.watermark;
    const forms = old.forms.followedBy(form, time);
    if (form.kind === 'events') return { time, forms, changes: concat(sides[1].claim.read(time + 1)) };
    if (bag) {
      await this.count(sides[0], time - 1);
      await this.count(sides[1], time);
      const rows = bag.toBatch();
      return { time, forms, changes: nettedIn(form, rows.withTimes(filled(rows.size, time), 'never')) };
    }
    const [losses, gains] = [await this.rowsAt(sides[0], time - 1), await this.rowsAt(sides[1], time)];
    return { time, forms, changes: turnOfEra(time, losses, old.forms.present, gains, form) };
  }

  close(): void {
    for (const { claim } of this.sides) claim.release();
  }

  private async rowsAt({ claim }: Side, time: number): Promise<Batch> {
    const rows = await PastRows.open(claim.result, time);
    if (!rows) throw claim.loss;
    return nettedIn(claim.result.forms.present, concat([...rows]));
  }

  private async count(side: Side, through: number): Promise<void> {
    const { bag, fresh } = this;
    const { claim, sign } = side;
    if (!bag) return;
    const add = async ({ size, columns, weight }: Batch): Promise<void> => {
      for (let row = 0; row < size; row++) bag.add(columns, row, sign * weight[row]);
      fresh.fit([bag]);
      await setImmediate();
    };
    if (side.through === undefined) {
      side.through = through;
      const rows = await PastRows.open(claim.result, through);
      if (!rows) throw claim.loss;
      for (const batch of rows) await add(batch);
    }
    while (side.through < through) {
      const batches = claim.read(through + 1, BYTES_PER_STEP);
      side.through = batches.at(-1)?.lastStart ?? through;
      for (const batch of batches) await add(batch);
    }
  }
}
