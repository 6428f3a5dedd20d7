import type { SpecOf } from '../../../planner/physical/plan.js';
import { type Column, layoutOf } from '../../batch/column.js';
import { type Compare, comparator } from '../../batch/row-code.js';
import type { SortedForest } from '../../state/sorted-forest.js';
import { add, type Exact } from '../../values/exact.js';

/** Positions from `from` up to, but not including, `to`. */
export interface Span {
  readonly from: number;
  readonly to: number;
}

/** Finds frames in a sorted partition, and the rows whose frames a change touches. */
export class Frames {
  /** Rows that it calls equal are peers. */
  readonly compare: Compare;

  constructor(
    private readonly spec: SpecOf<'over'>,
    private readonly forest: SortedForest,
  ) {
    this.compare = comparator(layoutOf(spec.types), spec.orderBy);
  }

  around(partition: number, position: number, node: number): Span {
    const { unit, from, to } = this.spec.frame;
    const { columns } = this.forest.rows;
    const edge = (offset: number, isEnd: boolean): number =>
      unit === 'rows' ? position + offset + Number(isEnd) : this.rangeEdge(partition, columns, node, offset, isEnd);
    return this.within(partition, from === null ? 0 : edge(from, false), to === null ? Infinity : edge(to, true));
  }

  /** Covers the row's own copies, and the same other rows before and after it is changed. */
  touchedBy(partition: number, columns: readonly Column[], row: number): Span {
    const { forest } = this;
    const { unit, from, to } = this.spec.frame;
    const edge = (offset: number, isEnd: boolean): number => {
      if (unit === 'range') return this.rangeEdge(partition, columns, row, offset, isEnd);
      return (
        offset +
        forest.countWhile(partition, (node) => forest.compare(forest.rows.columns, node, columns, row) < Number(isEnd))
      );
    };
    return this.within(
      partition,
      to === null ? 0 : edge(Math.min(-to, 0), false),
      from === null ? Infinity : edge(Math.max(-from, 0), true),
    );
  }

  firstPeer(partition: number, node: number): number {
    return this.rangeEdge(partition, this.forest.rows.columns, node, 0, false);
  }

  private within(partition: number, from: number, to: number): Span {
    const size = this.forest.size(partition);
    return { from: Math.max(0, Math.min(from, size)), to: Math.max(0, Math.min(to, size)) };
  }

  /** How many rows come before the value that lies `offset` from a row's own or, with `isEnd`, no later than it. */
  private rangeEdge(
    partition: number,
    columns: readonly Column[],
    row: number,
    offset: number,
    isEnd: boolean,
  ): number {
    const { forest } = this;
    const stored = forest.rows.columns;
    const [key] = this.spec.orderBy;
    if (offset === 0 || columns[key.column].isNull(row)) {
      return forest.countWhile(partition, (node) => this.compare(stored, node, columns, row) < Number(isEnd));
    }
    const own = columns[key.column].get(row) as Exact;
    const shift = key.descending ? -offset : offset;
    const target = this.spec.types[key.column].kind === 'double' ? (own as number) + shift : add(own, shift);
    return forest.countWhile(partition, (node) => {
      const value = stored[key.column].get(node) as Exact;
      if (Number.isNaN(value)) return key.nullsFirst;
      return value === target ? isEnd : value < target !== key.descending;
    });
  }
}
