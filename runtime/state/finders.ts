import type { IndexSpec } from '../../planner/physical/plan.js';
import { type Column, type Layout, pick } from '../batch/column.js';
import { type FieldNames, fieldsOf } from '../memory/durable.js';
import type { SlotLinks } from './held-rows.js';
import { finderFor, type SlotFinder } from './join-index.js';
import { Ints } from './vectors.js';

/** Any number of indexes over the same rows. Each is built when it is first wanted, so none has to be saved. */
export class Finders implements SlotLinks {
  readonly saved: FieldNames = fieldsOf<Finders>()('linked');
  readonly rebuilt: FieldNames = fieldsOf<Finders>()('open');
  private readonly linked = new Ints();
  private open: SlotFinder[] = [];
  private readonly byIndex = new Map<string, SlotFinder>();

  /** `compare` gives the order in which a new index takes the slots. */
  constructor(
    private readonly columns: readonly Column[],
    private readonly create: (keys: Layout, index: IndexSpec) => SlotFinder = finderFor,
    private readonly compare?: (slot: number, other: number) => number,
  ) {}

  link(slot: number): void {
    this.linked.set(slot, 1);
    const { open } = this;
    for (let each = 0; each < open.length; each++) open[each].link(slot, slot);
  }

  unlink(slot: number): void {
    this.linked.values[slot] = 0;
    const { open } = this;
    for (let each = 0; each < open.length; each++) open[each].unlink(slot);
  }

  get(index: IndexSpec): SlotFinder {
    const name = JSON.stringify([index.keys, index.band, index.limits]);
    const finder = this.byIndex.get(name) ?? this.build(index);
    this.byIndex.set(name, finder);
    return finder;
  }

  keepOnly(wanted: ReadonlySet<object>): void {
    this.open = this.open.filter((finder) => wanted.has(finder));
    for (const [name, finder] of this.byIndex) if (!wanted.has(finder)) this.byIndex.delete(name);
  }

  private build(index: IndexSpec): SlotFinder {
    const keys = pick(this.columns, index.keys);
    const finder = this.create(
      keys.map(({ storage }) => storage),
      index,
    );
    finder.read(keys);
    const linked = this.linked.values;
    const slots: number[] = [];
    for (let slot = 0; slot < linked.length; slot++) if (linked[slot] === 1) slots.push(slot);
    for (const slot of this.compare ? slots.sort(this.compare) : slots) finder.link(slot, slot);
    this.open.push(finder);
    return finder;
  }
}
