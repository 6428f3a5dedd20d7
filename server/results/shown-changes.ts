import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { layoutOf } from '../../runtime/batch/column.js';
import { concat } from '../../runtime/batch/merging.js';
import { withoutTies } from '../../runtime/batch/row-code.js';
import { type Sorter, type Sorting, sorting } from '../../runtime/batch/sorting.js';
import { netInstants } from '../../runtime/operators/net.js';

type Shown = Pick<PhysicalPlan, 'columns' | 'unshown' | 'orderBy'>;

/** Drops the columns that users do not see. Rows that differed only there are netted again. */
export function shownChanges(form: Shown, given: Batch): Batch {
  const { length } = form.columns;
  if (given.columns.length <= length) return given;
  const { ordered, byValue, width } = ordersOf(form);
  const batch = narrowed(given, width);
  const isInOrder = given.columns.length <= width || isNetted(batch, ordered(batch.columns));
  const netted = isInOrder ? batch : netInstants(batch, ordered);
  return width > length ? nettedInPlace(narrowed(netted, length), byValue) : netted;
}

interface Orders {
  /** How many columns are shown or needed by ORDER BY. Those that only readers need come after. */
  readonly width: number;
  readonly ordered: Sorting;
  readonly byValue: Sorting;
}

const orders = new WeakMap<Shown, Orders>();

function ordersOf(form: Shown): Orders {
  const { columns, unshown, orderBy } = form;
  const known = orders.get(form);
  if (known) return known;
  const width = Math.max(columns.length, ...orderBy.map(({ column }) => column + 1));
  const layout = layoutOf([...columns.map(({ type }) => type), ...unshown].slice(0, width));
  const shown = layout.slice(0, columns.length);
  const own = {
    width,
    ordered: sorting(layout, withoutTies(layout, orderBy)),
    byValue: sorting(shown, withoutTies(shown, [])),
  };
  orders.set(form, own);
  return own;
}

function narrowed(batch: Batch, width: number): Batch {
  return batch.withColumns(batch.columns.slice(0, width));
}

/** In an instant in which nothing merges, the order stays. */
function nettedInPlace(batch: Batch, order: Sorting): Batch {
  const netted = netInstants(batch, order);
  if (netted.size === batch.size) return batch;
  const instants: Batch[] = [];
  for (let from = 0, to = 0; from < batch.size; from = to) {
    to = batch.endOfInstant(from);
    const time = batch.start[from];
    const [first, last] = [netted.countThrough(time - 1), netted.countThrough(time)];
    instants.push(last - first === to - from ? batch.slice(from, to) : netted.slice(first, last));
  }
  return concat(instants);
}

/** Whether in each instant the losses, and then the gains, are strictly in order, and no loss equals a gain. */
function isNetted(batch: Batch, { compare }: Sorter): boolean {
  const { weight } = batch;
  for (let from = 0, to = 0; from < batch.size; from = to) {
    to = batch.endOfInstant(from);
    let gains = from;
    while (gains < to && weight[gains] < 0) gains++;
    for (let row = from + 1; row < to; row++) if (row !== gains && compare(row - 1, row) >= 0) return false;
    for (let loss = from, gain = gains; loss < gains && gain < to; ) {
      const side = compare(loss, gain);
      if (side === 0) return false;
      if (side < 0) loss++;
      else gain++;
    }
  }
  return true;
}
