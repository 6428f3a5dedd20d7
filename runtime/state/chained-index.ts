import type { JoinSide } from '../../planner/physical/plan.js';
import { type Batch, NO_ROWS } from '../batch/batch.js';
import { type Durable, type FieldNames, fieldsOf } from '../memory/durable.js';
import { JoinIndex } from './join-index.js';

/** A probe visits every link, so there are fewer than the paper's ten. */
const LINKS_PER_WINDOW = 4;
const LINKS = LINKS_PER_WINDOW + 2;

/**
 * A window as a chain of indexes, each for the rows that end in one period, and each dropped whole when that has
 * passed (Lin and others, 2015, §3.3). The oldest link may hold rows that have ended, so a probe must check their ends.
 */
export class ChainedIndex implements Durable {
  readonly saved: FieldNames = fieldsOf<ChainedIndex>()('links', 'closes', 'loose', 'nextClose');
  private readonly links: JoinIndex[];
  /** When each link's period is over. One that is not in use has no end. */
  private readonly closes: Float64Array;
  /** Rows that no link can take, such as those of a full history. They leave one by one. */
  private readonly loose: JoinIndex;
  private nextClose = Infinity;
  private readonly period: number;
  private inUse?: readonly JoinIndex[];
  private batch = NO_ROWS;

  constructor(private readonly side: JoinSide) {
    this.period = Math.ceil((side.lasts ?? 0) / LINKS_PER_WINDOW);
    this.links = Array.from({ length: this.period > 0 ? LINKS : 0 }, () => new JoinIndex(side, false));
    this.closes = new Float64Array(this.links.length).fill(Infinity);
    this.loose = new JoinIndex(side);
  }

  get size(): number {
    return this.open.reduce((sum, link) => sum + link.rows.size, 0);
  }

  /** The indexes to probe. */
  get open(): readonly JoinIndex[] {
    this.inUse ??= [this.loose, ...this.links.filter((_, index) => this.closes[index] !== Infinity)];
    return this.inUse;
  }

  /** Names the batch that `add` takes rows from. */
  read(batch: Batch): void {
    this.batch = batch;
    for (const link of this.open) link.read(batch);
  }

  add(row: number, start: number, end: number, weight: number): void {
    this.expire(start);
    this.linkFor(end).add(row, end, weight);
  }

  expire(time: number): void {
    this.loose.expire(time);
    if (time < this.nextClose) return;
    for (const [index, close] of this.closes.entries()) {
      if (close > time || close === Infinity) continue;
      this.links[index] = new JoinIndex(this.side, false);
      this.closes[index] = Infinity;
    }
    this.nextClose = Math.min(...this.closes);
    this.inUse = undefined;
  }

  private linkFor(end: number): JoinIndex {
    if (this.period === 0 || end === Infinity) return this.loose;
    const number = Math.ceil(end / this.period);
    const index = ((number % LINKS) + LINKS) % LINKS;
    if (this.closes[index] === Infinity) {
      this.closes[index] = number * this.period;
      this.nextClose = Math.min(this.nextClose, this.closes[index]);
      this.links[index].read(this.batch);
      this.inUse = undefined;
    }
    return this.closes[index] === number * this.period ? this.links[index] : this.loose;
  }
}
