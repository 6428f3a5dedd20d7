import type { Slice, SpecOf } from '../../../planner/physical/plan.js';
import type { Batch } from '../../batch/batch.js';
import { type Column, pick } from '../../batch/column.js';
import type { FieldNames } from '../../memory/durable.js';
import { JoinIndex } from '../../state/join-index.js';
import { NOTHING, type Operator, type OperatorContext } from '../operator.js';
import { Matcher } from './matcher.js';

/** A join that stores both sides, and takes their rows in time order. */
export abstract class TwoSidedJoin implements Operator {
  abstract readonly saved: FieldNames;
  protected readonly left: JoinIndex;
  protected readonly right: JoinIndex;
  protected readonly matcher: Matcher;

  constructor(
    protected readonly spec: SpecOf<'join'>,
    context: OperatorContext,
  ) {
    [this.left, this.right] = spec.sides.map((side) => new JoinIndex(side));
    this.matcher = new Matcher(spec, context);
  }

  get rowsStored(): number {
    return this.left.rows.size + this.right.rows.size;
  }

  get pairsTested(): number {
    return this.matcher.pairsTested;
  }

  get sidesStored(): number[] {
    return [this.left.rows.size, this.right.rows.size];
  }

  rowsAt(port: number, time: number, slice?: Slice): Batch {
    return [this.left, this.right][port].rowsAt(time, slice);
  }

  shed(port: number, slice: Slice): void {
    [this.left, this.right][port].shed(slice);
  }

  abstract load(inputs: readonly Batch[]): void;

  *accept([lefts, rights]: readonly Batch[]): Iterable<Batch> {
    const { left, right, matcher } = this;
    const leftKeys = pick(lefts.columns, this.spec.sides[0].keys);
    const rightKeys = pick(rights.columns, this.spec.sides[1].keys);
    left.read(lefts);
    right.read(rights);
    for (let l = 0, r = 0; l < lefts.size || r < rights.size; ) {
      if (r < rights.size && (l === lefts.size || rights.start[r] <= lefts.start[l]))
        this.onRight(rights, rightKeys, r++);
      else this.onLeft(lefts, leftKeys, l++);
      if (matcher.shouldPause) yield matcher.output.flush();
    }
    yield matcher.output.flush();
  }

  advance(watermark: number): Iterable<Batch> {
    this.left.expire(watermark);
    this.right.expire(watermark);
    return NOTHING;
  }

  protected abstract onLeft(batch: Batch, keys: readonly Column[], row: number): void;
  protected abstract onRight(batch: Batch, keys: readonly Column[], row: number): void;
}
