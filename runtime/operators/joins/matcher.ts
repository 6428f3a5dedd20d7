import type { SpecOf } from '../../../planner/physical/plan.js';
import { BatchBuilder } from '../../batch/batch-builder.js';
import { type Column, layoutOf, pick } from '../../batch/column.js';
import { Program } from '../../batch/program.js';
import { copyCode } from '../../batch/row-code.js';
import { compilePairTest, type PairTest } from '../../expr/kernels.js';
import type { OperatorContext } from '../operator.js';

type Columns = readonly Column[];

/** A join that tests this many pairs without filling a batch still pauses, so that other tasks get their turn. */
const PAIRS_PER_PAUSE = 1_000_000;

/** What all joins share: the compiled condition, and the compiled copying of a pair to the output. */
export class Matcher {
  readonly output: BatchBuilder;
  /** Absent when equal keys are enough. */
  readonly test?: PairTest;
  pairsTested = 0;
  private testedAtPause = 0;
  private readonly copyPair: (row: number, left: Columns, leftRow: number, right: Columns, rightRow: number) => void;
  private readonly copyLeft: (row: number, left: Columns, leftRow: number) => void;
  /** Whether a key has a NULL that matches nothing. */
  readonly isUnmatchable: (keys: Columns, row: number) => boolean;

  constructor(
    { sides, outputs, condition, nullsMatch }: SpecOf<'join'>,
    private readonly context: OperatorContext,
  ) {
    const width = sides[0].types.length;
    const layout = layoutOf([...sides[0].types, ...sides[1].types]);
    this.output = new BatchBuilder(pick(layout, outputs)).borrowing();
    this.test =
      condition &&
      compilePairTest(condition, width, context.functions, (error, weight) => context.setAside(error, weight));
    const program = new Program();
    const copies = (fromRight: (target: string, column: number) => string): string =>
      outputs
        .map((column, index) => {
          const target = program.constant(this.output.columns[index]);
          return column < width
            ? copyCode(layout[column], target, 'row', `a[${column}]`, 'i')
            : fromRight(target, column);
        })
        .join('\n');
    const nullTests = nullsMatch.flatMap((matches, key) => (matches ? [] : `keys[${key}].isNull(i)`));
    [this.copyPair, this.copyLeft, this.isUnmatchable] = program.build<
      [Matcher['copyPair'], Matcher['copyLeft'], Matcher['isUnmatchable']]
    >(
      'join-output',
      `return [
        (row, a, i, b, j) => {\n${copies((target, column) => copyCode(layout[column], target, 'row', `b[${column - width}]`, 'j'))} },
        (row, a, i) => {\n${copies((target) => `${target}.clear(row);`)} },
        (keys, i) => ${nullTests.join(' || ') || 'false'},
      ];`,
    );
  }

  get shouldPause(): boolean {
    if (this.output.size < this.context.batchSize && this.pairsTested - this.testedAtPause < PAIRS_PER_PAUSE)
      return false;
    this.testedAtPause = this.pairsTested;
    return true;
  }

  matches(left: Columns, leftRow: number, right: Columns, rightRow: number, weight: number): boolean {
    if (this.test === undefined) return true;
    this.pairsTested++;
    return this.test(left, leftRow, right, rightRow, weight);
  }

  emitPair(
    left: Columns,
    leftRow: number,
    right: Columns,
    rightRow: number,
    start: number,
    end: number,
    weight: number,
  ): void {
    this.copyPair(this.output.add(start, end, weight), left, leftRow, right, rightRow);
  }

  /** With NULL for the right side. */
  emitLeft(left: Columns, leftRow: number, start: number, end: number, weight: number): void {
    this.copyLeft(this.output.add(start, end, weight), left, leftRow);
  }
}
