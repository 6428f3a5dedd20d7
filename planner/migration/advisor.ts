/**
 * Says when another plan is worth the move.
 *
 * What the running joins do is counted, and priced as the optimizer would price it. Another plan must promise to be
 * clearly faster. Even then the query moves only once it has lost as much, by not having moved, as moving will cost, so
 * that a passing burst does no more than twice the least possible harm. After a move, whatever the optimizer still
 * promises beyond the measured is taken for its error, and so on steady input there is no second one.
 */
import { formatCount } from '../cost/figures.js';
import { NANOS } from '../cost/unit-costs.js';
import { essenceOf } from '../physical/labels.js';
import type { Component, PhysicalPlan } from '../physical/plan.js';
import { sum } from '../sum.js';

/** How much faster another plan must be, at two looks in a row, or at a single one. */
const [CLEARLY, OBVIOUSLY] = [1.5, 3];
/** Fewer source rows than this say too little. */
const ROWS_PER_LOOK = 2000;
/**
 * The optimizer is asked when the work for a row has changed by this factor. Its sample may then still be half of the old
 * rows, so it is asked again after ever longer stretches, up to so much work.
 */
const [DRIFT, NANOS_BETWEEN_PLANS] = [1.25, 3e9];
const SWAP_NANOS = 2e6;

/** A task's counters as they were when it reached `time`. */
export interface TaskFigures {
  readonly component: number;
  readonly task: number;
  readonly time: number;
  readonly rowsIn: number;
  readonly matches: number;
  readonly pairsTested?: number;
  readonly rowsStored: number;
}

/** In nanoseconds for each row from the streams: over all joins, and on the busiest task. */
interface Load {
  readonly total: number;
  readonly busiest: number;
}

export interface Look extends Load {
  readonly rows: number;
  readonly rowsStored: number;
}

export class Advisor {
  private before?: readonly TaskFigures[];
  /** At the last look for which the optimizer was asked. */
  private asked?: { readonly time: number; readonly patience: number; rows: number };
  private regret = 0;
  /** By how much the optimizer has at the least promised too much: since the last move, and for the running plan itself. */
  private optimism: { afterMove: number; ofOwn?: number } = { afterMove: 1 };

  constructor(private processors: number) {}

  /** After any change of plan. */
  restart(processors: number): void {
    this.processors = processors;
    [this.before, this.asked, this.regret] = [undefined, undefined, 0];
    this.optimism = { afterMove: Infinity };
  }

  /** They have started afresh, under the same plan. */
  forgetCounters(): void {
    this.before = undefined;
  }

  /** Gives what has been done since the last look, if that is a reason to ask the optimizer. */
  look(plan: PhysicalPlan, figures: readonly TaskFigures[]): Look | undefined {
    if (!figures.every(({ time }) => Number.isFinite(time))) return undefined;
    this.before ??= figures;
    const look = lookBetween(plan, this.before, figures);
    if (!look) return undefined;
    this.before = figures;
    const { asked } = this;
    const time = this.timeOf(look);
    // No plan can do better than joins that cost nothing.
    if (time < CLEARLY * this.timeOf({ total: 0, busiest: 0 })) return undefined;
    const hasDrifted = asked !== undefined && Math.max(time / asked.time, asked.time / time) >= DRIFT;
    if (asked) asked.rows += look.rows;
    if (asked && !hasDrifted && asked.rows < asked.patience && this.regret === 0) return undefined;
    const isUnsure = hasDrifted || (!asked && plan.horizon === undefined);
    const patience = isUnsure ? ROWS_PER_LOOK : Math.min(4 * (asked?.rows ?? Infinity), NANOS_BETWEEN_PLANS / time);
    this.asked = { time, patience, rows: 0 };
    return look;
  }

  /** Gives the reason to move, if there is one. */
  judge(look: Look, running: PhysicalPlan, best: PhysicalPlan): string | undefined {
    const promised = promiseOf(best);
    if (!promised) return undefined;
    const { optimism } = this;
    const [now, then] = [this.timeOf(look), this.timeOf(promised)];
    optimism.afterMove = Math.max(1, Math.min(optimism.afterMove, now / then));
    const unskewed = this.timeOf({ ...look, busiest: 0 }) / this.timeOf({ ...promised, busiest: 0 });
    if (shapeOf(best) === shapeOf(running)) optimism.ofOwn = Math.min(optimism.ofOwn ?? Infinity, unskewed);
    const gain = now / then / Math.max(optimism.afterMove, optimism.ofOwn ?? 1);
    const isConfirmed = this.regret > 0 || gain >= OBVIOUSLY;
    this.regret = gain < CLEARLY ? 0 : this.regret + look.rows * now * (1 - 1 / gain);
    const moving = SWAP_NANOS + (look.rowsStored * NANOS.store) / this.processors;
    if (!isConfirmed || this.regret < moving) return undefined;
    this.regret = 0;
    const cause = running.horizon === undefined ? 'It was planned without statistics. ' : '';
    const skew = look.busiest > this.timeOf({ ...look, busiest: 0 }) ? ' on its busiest task' : '';
    return `${cause}A row takes about ${formatCount(now)} ns${skew}, and would take ${formatCount(then)} in the new plan.`;
  }

  private timeOf({ total, busiest }: Load): number {
    return Math.max((NANOS.read + NANOS.send + total) / this.processors, busiest);
  }
}

function lookBetween(
  { components, sources }: PhysicalPlan,
  before: readonly TaskFigures[],
  after: readonly TaskFigures[],
): Look | undefined {
  const earlier = new Map(before.map((each) => [`${each.component}/${each.task}`, each]));
  const streams = new Map<number, { rows: number; rate: number }>();
  const rates: number[] = [];
  let shortest = Infinity;
  for (const figures of after) {
    const component = components[figures.component - 1];
    const then = earlier.get(`${figures.component}/${figures.task}`) ?? figures;
    const millis = figures.time - then.time;
    const { feed, strategy } = component;
    if (strategy) shortest = Math.min(shortest, millis);
    if (strategy) rates.push((nanosOf(component, figures) - nanosOf(component, then)) / millis);
    const rows = figures.rowsIn - then.rowsIn;
    if (feed?.kind === 'scan' && sources[feed.source].kind === 'stream' && millis > 0)
      streams.set(feed.source, { rows, rate: rows / millis });
  }
  const [rows, rate] = (['rows', 'rate'] as const).map((name) => sum([...streams.values()], (each) => each[name]));
  if (Math.min(rows, 2 * shortest * rate) < ROWS_PER_LOOK) return undefined;
  const rowsStored = sum(after, (each) => each.rowsStored);
  return { rows, rowsStored, total: sum(rates, Number) / rate, busiest: Math.max(0, ...rates) / rate };
}

function nanosOf({ operators }: Component, { rowsIn, matches, pairsTested = 0 }: TaskFigures): number {
  const [join] = operators;
  const storesOrProbes =
    join.kind !== 'join' ? join.kind !== 'multiJoin' : join.method === 'stores' || join.method === 'lookup';
  const handling = join.kind === 'probe' ? NANOS.probe : (NANOS.store + NANOS.probe) / (storesOrProbes ? 2 : 1);
  const visit = join.kind === 'views' ? NANOS.view : join.kind === 'multiJoin' ? NANOS.step : NANOS.test;
  return rowsIn * (NANOS.send + handling) + pairsTested * visit + matches * NANOS.emit;
}

function promiseOf({ components, sources, horizon }: PhysicalPlan): Load | undefined {
  const streams = new Map(
    components.flatMap(({ feed }) =>
      feed?.kind === 'scan' && sources[feed.source].kind === 'stream'
        ? [[feed.source, feed.volume?.rows ?? 0] as const]
        : [],
    ),
  );
  const rows = sum([...streams.values()], Number);
  if (horizon === undefined || rows === 0) return undefined;
  const joins = components.flatMap(({ estimate }) => estimate?.join ?? []);
  return {
    total: (1e6 * sum(joins, ({ millis }) => millis)) / rows,
    busiest: (1e6 * Math.max(0, ...joins.map(({ millis, peak }) => millis * peak))) / rows,
  };
}

/** Which joins there are, and how each is spread, though not where the borders between its tasks lie. */
function shapeOf({ components }: PhysicalPlan): string {
  const joins = components.filter(({ strategy }) => strategy);
  return joins
    .map(({ strategy, parallelism, inputs }) =>
      essenceOf([strategy, parallelism, inputs.map(({ contents }) => contents?.[0].name).sort()]),
    )
    .sort()
    .join();
}
