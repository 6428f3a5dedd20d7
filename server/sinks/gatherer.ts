import type { Batch } from '../../runtime/batch/batch.js';
import type { Form } from '../catalog/definitions.js';
import type { Collection } from '../results/collection.js';
import { endOfPeriod, NetChange } from '../results/net-change.js';
import { showsTheSame } from './formats.js';

/** Keeps back the changes that a sink is to write as one. */
export class Gatherer {
  /** The changes up to this instant are one, whatever the period. */
  through = -Infinity;
  /** A sink that is about to stop waits for no period. */
  isHurried = false;
  private pending?: { readonly net: NetChange; readonly due: number };

  constructor(
    private readonly result: Collection,
    private readonly every: number | undefined,
  ) {}

  get isEmpty(): boolean {
    return !this.pending;
  }

  /** How long it may wait for more. */
  get millisLeft(): number {
    if (!this.pending || !this.every) return Infinity;
    return this.isHurried || this.result.failure ? 0 : Math.max(0, this.pending.due - Date.now());
  }

  clear(): void {
    this.pending = undefined;
  }

  /** Gives what is to be written now. The `batches` have this form and lead to `reach`. Those up to `written` are only passed on. */
  add(batches: readonly Batch[], form: Form, written: number, reach: number): readonly Batch[] {
    const { result, every, through } = this;
    const changesColumns = batches.some(({ columns }) => columns.length > form.columns.length);
    if ((!every && written >= through) || changesColumns || (batches.length === 0 && !this.pending)) return batches;
    this.pending ??= { net: new NetChange(result, form), due: every ? endOfPeriod(every) : 0 };
    const { net } = this.pending;
    for (const batch of batches) net.add(batch.since(written + 1));
    const known = batches.map((batch) => batch.slice(0, batch.countThrough(written)));
    const hasWaited = reach >= through && (!every || this.millisLeft === 0);
    const isLast = reach === Infinity || !showsTheSame(form, result.forms.at(reach + 1));
    if (!hasWaited && !isLast && !net.isFull) return known;
    this.clear();
    return [...known, net.toBatch()];
  }
}
