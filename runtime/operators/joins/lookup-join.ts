import type { SpecOf } from '../../../planner/physical/plan.js';
import { type Batch, NO_ROWS } from '../../batch/batch.js';
import { type Column, layoutOf, pick } from '../../batch/column.js';
import { type FieldNames, fieldsOf } from '../../memory/durable.js';
import { JoinIndex } from '../../state/join-index.js';
import { NONE } from '../../state/vectors.js';
import type { Operator, OperatorContext } from '../operator.js';
import { WholeInstants } from '../whole-instants.js';
import { Matcher } from './matcher.js';

/** Any join whose left rows are events. Each is looked up once, when its instant is complete, and is never stored. */
export class LookupJoin implements Operator {
  readonly saved: FieldNames = fieldsOf<LookupJoin>()('right', 'events');
  private readonly right: JoinIndex;
  private readonly events: WholeInstants;
  private readonly matcher: Matcher;

  constructor(
    private readonly spec: SpecOf<'join'>,
    context: OperatorContext,
  ) {
    this.right = new JoinIndex(spec.sides[1]);
    this.events = new WholeInstants(layoutOf(spec.sides[0].types));
    this.matcher = new Matcher(spec, context);
  }

  get rowsStored(): number {
    return this.right.rows.size + this.events.size;
  }

  get pairsTested(): number {
    return this.matcher.pairsTested;
  }

  rowsAt(_: number, time: number): Batch {
    return this.right.rowsAt(time);
  }

  accept([lefts, rights]: readonly Batch[], complete: number): Iterable<Batch> {
    return this.join(this.events.add(lefts, complete), rights);
  }

  *advance(watermark: number): Iterable<Batch> {
    yield* this.join(this.events.close(watermark), NO_ROWS);
    this.right.expire(watermark);
  }

  private *join(batches: readonly Batch[], rights: Batch): Iterable<Batch> {
    const { matcher } = this;
    const rightKeys = pick(rights.columns, this.spec.sides[1].keys);
    this.right.read(rights);
    let stored = 0;
    for (const events of batches) {
      const keys = pick(events.columns, this.spec.sides[0].keys);
      for (let row = 0; row < events.size; row++) {
        while (stored < rights.size && rights.start[stored] <= events.start[row])
          this.store(rights, rightKeys, stored++);
        this.lookUp(events, keys, row);
        if (matcher.shouldPause) yield matcher.output.flush();
      }
    }
    while (stored < rights.size) this.store(rights, rightKeys, stored++);
    yield matcher.output.flush();
  }

  private store({ end, weight }: Batch, keys: readonly Column[], row: number): void {
    if (!this.matcher.isUnmatchable(keys, row)) this.right.add(row, end[row], weight[row]);
  }

  private lookUp({ start, end, weight, columns }: Batch, keys: readonly Column[], row: number): void {
    const { right, matcher } = this;
    const { type } = this.spec;
    right.expire(start[row]);
    let isMatched = false;
    for (let slot = right.first(keys, row); slot !== NONE; slot = right.after(slot)) {
      const product = weight[row] * right.weights.values[slot];
      if (!matcher.matches(columns, row, right.rows.columns, slot, product)) continue;
      isMatched = true;
      if (type === 'semi' || type === 'anti') break;
      matcher.emitPair(columns, row, right.rows.columns, slot, start[row], end[row], product);
    }
    if (type !== 'inner' && isMatched === (type === 'semi'))
      matcher.emitLeft(columns, row, start[row], end[row], weight[row]);
  }
}
