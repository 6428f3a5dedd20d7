import type { Place } from '../../planner/sharing/grouping.js';
import type { Batch } from '../../runtime/batch/batch.js';
import type { NumberColumn } from '../../runtime/batch/column.js';

export interface Listener {
  readonly place: Place;
  /** Whole instants, in time order. */
  take(batch: Batch): void;
  /** Every row before `watermark` has been given. */
  advance(watermark: number): void;
}

/** Deals the rows of a shared plan out to those that they are for. */
export class Listeners<Member extends Listener> {
  /** By output, and then by variant. */
  private readonly outputs = new Map<number, Map<number | undefined, Set<Member>>>();
  private readonly counts: number[] = [];
  /** By output. One is dropped when a member comes or goes. */
  private readonly lists = new Map<number, readonly Member[]>();

  get all(): Member[] {
    return [...this.outputs.keys()].flatMap((output) => this.at(output));
  }

  /** For each output that has any, the variants that do. */
  get wanted(): ReadonlyMap<number, ReadonlyMap<number | undefined, ReadonlySet<Member>>> {
    return this.outputs;
  }

  at(output: number): readonly Member[] {
    const list = this.lists.get(output) ?? [...this.among([output])];
    this.lists.set(output, list);
    return list;
  }

  countAt(output: number): number {
    return this.counts[output] ?? 0;
  }

  *among(outputs: Iterable<number>): Generator<Member> {
    for (const output of outputs) for (const own of this.outputs.get(output)?.values() ?? []) yield* own;
  }

  add(member: Member): void {
    const { output, variant } = member.place;
    const variants = this.outputs.get(output) ?? new Map<number | undefined, Set<Member>>();
    this.outputs.set(output, variants.set(variant, (variants.get(variant) ?? new Set<Member>()).add(member)));
    this.counts[output] = this.countAt(output) + 1;
    this.lists.delete(output);
  }

  delete(member: Member): void {
    const { output, variant } = member.place;
    const variants = this.outputs.get(output);
    const own = variants?.get(variant);
    if (own?.delete(member)) this.counts[output]--;
    this.lists.delete(output);
    if (own?.size === 0) variants?.delete(variant);
    if (variants?.size === 0) this.outputs.delete(output);
  }

  deal(output: number, batch: Batch, watermark: number): void {
    const variants = this.outputs.get(output);
    if (!variants) return;
    const shares = batch.size === 0 ? [] : variants.has(undefined) ? [[undefined, batch] as const] : sharesOf(batch);
    for (const [variant, rows] of shares) for (const member of [...(variants.get(variant) ?? [])]) member.take(rows);
    for (const member of this.at(output)) member.advance(watermark);
  }
}

/** Each variant's rows, in their order, without the last column, which says whose they are. */
function* sharesOf(batch: Batch): Generator<readonly [number, Batch]> {
  const { size, columns } = batch;
  const ids = (columns[columns.length - 1] as NumberColumn).values;
  const numbers = new Map<number, number>();
  const [owners, ends] = [new Int32Array(size), new Int32Array(size + 1)];
  for (let row = 0; row < size; row++) {
    const id = ids[row] | 0;
    let number = numbers.get(id);
    if (number === undefined) {
      number = numbers.size;
      numbers.set(id, number);
    }
    owners[row] = number;
    ends[number + 1]++;
  }
  for (let number = 0; number < numbers.size; number++) ends[number + 1] += ends[number];
  const order = new Int32Array(size);
  for (let row = 0; row < size; row++) order[ends[owners[row]]++] = row;
  const sorted = batch.withColumns(columns.slice(0, -1)).gather(order);
  for (const [id, number] of numbers) yield [id, sorted.slice(number > 0 ? ends[number - 1] : 0, ends[number])];
}
