import { wholeLookbackOf } from '../../planner/migration/lookback.js';
import type { Place } from '../../planner/sharing/grouping.js';
import { type Batch, filled } from '../../runtime/batch/batch.js';
import { concat } from '../../runtime/batch/merging.js';
import type { InputStats } from '../../runtime/messages/messages.js';
import type { Listener } from '../graphs/listeners.js';
import type { Member } from '../graphs/member.js';
import { CurrentResult } from '../results/current-result.js';
import { wholeFrom } from './seam.js';

/** What a new run gives for a query that another has been serving, unpublished, until it can be held against that. */
export class Standby implements Listener {
  watermark = -Infinity;
  /** Rows from the query's own watermark on. */
  private ahead: Batch[] = [];
  /** For a relation, what the rows before that add up to. */
  private readonly shadow: CurrentResult;
  /** For events, how many the run has given since the query stood at `since`, less those that had been published by then. */
  private surplus: number;
  private readonly since: number;

  constructor(
    readonly member: Member,
    readonly place: Place,
  ) {
    const { plan, changes, watermark } = member.result;
    this.shadow = new CurrentResult(plan, 1);
    [this.surplus, this.since] = [changes.count, watermark];
  }

  get hasCaughtUp(): boolean {
    return this.watermark >= this.member.result.watermark;
  }

  /** A run that has lost a worker gives its rows again. */
  take(given: Batch): void {
    const batch = given.since(this.watermark);
    if (batch.size === 0) return;
    this.ahead.push(batch);
    this.advance(batch.lastStart + 1);
    this.catchUp();
  }

  advance(watermark: number): void {
    this.watermark = Math.max(this.watermark, watermark);
  }

  /** Whether the sources still had all the rows that bear on the query from its watermark on. `before` are those of its own run. */
  hasReadEnough(inputs: readonly InputStats[], before: readonly InputStats[]): boolean {
    const { plan, watermark } = this.member.result;
    // `hasStartedLater` in the takeover judges a query that has published nothing.
    if (watermark === -Infinity) return true;
    const own = inputs.filter(({ name }) => plan.sources.some((source) => source.name === name));
    const from = Math.max(
      ...own.map((input) =>
        wholeFrom(
          input,
          before.find(({ name }) => name === input.name),
        ),
      ),
    );
    return from === -Infinity || from + wholeLookbackOf(plan) < watermark;
  }

  /** Once it has caught up: whether it has come to what the query has published. */
  agrees(): boolean {
    const { plan, changes } = this.member.result;
    this.catchUp();
    return plan.kind === 'events' ? this.surplus === changes.count : this.difference().size === 0;
  }

  /**
   * Gives the query the rows that it has yet to publish. Where the wall clock made other rows late in this run than in
   * the last, the first instant also takes the result to this run's.
   */
  handOver(isVerified: boolean): void {
    const { member } = this;
    const { plan, watermark } = member.result;
    // Where it has not been verified, this run may have taken other rows for late than the last.
    if (!isVerified) member.result.amend({ isOneRun: false });
    const differs = !isVerified && plan.kind === 'relation' && !this.agrees();
    const rest = concat(this.ahead);
    if (differs) {
      this.shadow.apply(rest.slice(0, rest.countThrough(watermark)));
      const rows = this.difference().rows();
      const changes = concat([-1, 1].map((sign) => rows.filter((row) => sign * rows.weight[row] > 0)));
      member.take(changes.withTimes(filled(changes.size, watermark), 'never'));
      member.advance(watermark + 1);
    }
    if (rest.size > 0) member.take(rest);
    member.advance(this.watermark);
  }

  private catchUp(): void {
    const { plan, watermark } = this.member.result;
    while (this.ahead.length > 0 && this.ahead[0].start[0] < watermark) {
      const batch = this.ahead.shift() as Batch;
      const [past, rest] = [batch.slice(0, batch.countThrough(watermark - 1)), batch.since(watermark)];
      if (rest.size > 0) this.ahead.unshift(rest);
      if (plan.kind === 'events') this.surplus += this.member.result.asLogged(past.since(this.since)).size;
      else this.shadow.apply(past);
    }
  }

  /** The changes that would take the query's result to the run's. */
  private difference(): CurrentResult {
    const { plan, rows } = this.member.result;
    const difference = new CurrentResult(plan, 1);
    const theirs = rows.unsorted();
    difference.apply(this.shadow.unsorted());
    difference.apply(theirs.withWeights(theirs.weight.subarray(0, theirs.size).map((weight) => -weight)));
    return difference;
  }
}
