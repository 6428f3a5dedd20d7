/**
 * A large result as a doubly partitioned index (Golab, Prahladka and Özsu, 2005).
 *
 * Time is cut into *epochs*. A row's cell is given by the epoch in which it came and the one in which it will leave, each
 * round-robin. So during one epoch rows come to one line of the grid and leave one column, and the other cells, which may
 * be on disk, are left alone.
 *
 *                 leaves in epoch mod 4
 *                   0   1   2   3
 *       came  0     ·   −   ·   ·
 *       in    1     +   ±   +   +      during epoch 5
 *       epoch 2     ·   −   ·   ·
 *       mod 4 3     ·   −   ·   ·
 *
 * Where ends are not known, as under a ROWS window, an epoch is so many rows, and each has a cell to itself. Either way the
 * place is only where a row is looked for first. One that leaves at another time is found in the other cells.
 */
import type { ResultPartitions } from '../../../planner/physical/plan.js';
import type { Batch } from '../../../runtime/batch/batch.js';
import type { Column } from '../../../runtime/batch/column.js';
import type { RowBag } from '../../../runtime/state/row-bag.js';
import { NONE } from '../../../runtime/state/vectors.js';
import type { PartitionStatus } from '../../client/types.js';

export type ChangeCell = (cell: number, columns: readonly Column[], row: number, weight: number) => void;

const [ENTERED, SEARCHED] = [1, 2];

export class ResultGrid {
  /** For each place at which a row is expected, all cells in the order in which they are then searched. */
  private readonly searches: readonly (readonly number[])[];
  /** What has been done to each cell in the latest epoch. */
  private readonly touched: Uint8Array;
  private epoch = -Infinity;
  private entered = 0;
  private lastLeft = 0;

  constructor(
    private readonly shape: ResultPartitions,
    private readonly cells: readonly RowBag[],
    private readonly change: ChangeCell,
  ) {
    const places = shape.by === 'time' ? shape.columns : cells.length;
    // The next place comes before the last, since that is where the rows that leave next are.
    const distance = (cell: number, from: number): number =>
      Math.min(modulo(cell - from, places), modulo(from - cell, places) + 0.5);
    this.searches = Array.from({ length: places }, (_, from) =>
      [...cells.keys()].sort((a, b) => distance(a, from) - distance(b, from)),
    );
    this.touched = new Uint8Array(cells.length);
  }

  get status(): PartitionStatus {
    const { shape, cells, touched } = this;
    const having = (mark: number): number[] => [...touched.keys()].filter((cell) => touched[cell] & mark);
    return {
      grid: [shape.rows, shape.columns],
      rows: cells.map(({ size }) => size),
      entered: having(ENTERED),
      searched: having(SEARCHED),
    };
  }

  apply({ size, start, end, weight, columns }: Batch): void {
    const { by, epoch: length, rows: lines, columns: width } = this.shape;
    for (let row = 0; row < size; row++) {
      const epoch = Math.floor((by === 'time' ? start[row] : this.entered) / length);
      if (epoch !== this.epoch) this.touched.fill(0);
      this.epoch = epoch;
      // A row that is taken back at its end does not say so.
      const column = modulo(end[row] < Infinity ? Math.floor(end[row] / length) : epoch, width);
      if (weight[row] < 0) this.takeBack(columns, row, -weight[row], by === 'time' ? column : this.lastLeft);
      else {
        const cell = by === 'time' ? modulo(epoch, lines) * width + column : modulo(epoch, this.cells.length);
        this.touched[cell] |= ENTERED;
        this.entered++;
        this.change(cell, columns, row, weight[row]);
      }
    }
  }

  /** Equal rows may be in several cells. */
  private takeBack(columns: readonly Column[], row: number, copies: number, expected: number): void {
    let left = copies;
    for (const cell of this.searches[expected]) {
      this.touched[cell] |= SEARCHED;
      const id = this.cells[cell].idOf(columns, row);
      if (id === NONE) continue;
      const taken = Math.min(left, this.cells[cell].countOf(id));
      this.change(cell, columns, row, -taken);
      this.lastLeft = cell;
      left -= taken;
      if (left === 0) return;
    }
    throw new Error('a row was taken back that the result does not have');
  }
}

function modulo(number: number, by: number): number {
  return ((number % by) + by) % by;
}
