/**
 * The order in which one input's rows probe the others, kept fit for the data (Golab and Özsu, 2003).
 *
 * No order needs any state but the inputs, so it can change between any two rows. Now and then the order in use races
 * its neighbours: for some rows, each rival does the same probing without giving the matches, until it is far behind.
 * That measures what estimates miss, such as skew, conditions that depend on each other, and users' functions.
 */
import type { Batch } from '../../batch/batch.js';
import { type Durable, type FieldNames, fieldsOf } from '../../memory/durable.js';
import { Meter, type ProbeLoop } from './probe-loop.js';

/** In rows of the input. A lap is short if its rows are costly, so that a rare input does not wait long for a race. */
const [LAP, SHORT_LAP] = [256, 24];
/** Work is counted in visits to a stored row. */
const [LOOKUP, COMPILING, COSTLY_LAP] = [2, 5000, 200_000];
/** Between races, this many times the last one's work is done. Far less is, if a row's work has doubled. */
const [PATIENCE, ALARMED_PATIENCE] = [40, 2];
const CLEARLY_LESS = 0.85;

export interface Course {
  /** Whether it is worth trying. */
  isSensible(order: readonly number[]): boolean;
  /** A loop that gives nothing and reports nothing. */
  rehearsal(order: readonly number[], meter: Meter): ProbeLoop;
  /** The rows that new indexes may have to take. */
  rowsStored(): number;
}

interface Rival {
  readonly order: readonly number[];
  readonly meter: Meter;
  readonly loop: ProbeLoop;
}

export function workOf({ visits, lookups }: Meter): number {
  return visits + LOOKUP * lookups;
}

export class ProbeOrder implements Durable {
  readonly saved: FieldNames = fieldsOf<ProbeOrder>()('order');
  private rivals?: Rival[];
  private rows = 0;
  private lapWork = 0;
  /** For one row, when it last raced. */
  private usualWork = 0;
  private workSince = 0;
  private raceWork = COMPILING;

  constructor(
    public order: readonly number[],
    private readonly course: Course,
  ) {}

  get isRacing(): boolean {
    return this.rivals !== undefined;
  }

  /** After a row has probed, which took `work`. Gives true when a race is over. */
  note(batch: Batch, row: number, work: number): boolean {
    this.lapWork += work;
    if (this.rivals) this.rivals = this.rivals.filter((rival) => this.keepsUp(rival, batch, row));
    if (++this.rows < (this.lapWork < COSTLY_LAP ? LAP : SHORT_LAP)) return false;
    const { rivals, lapWork, rows } = this;
    this.rows = 0;
    this.lapWork = 0;
    if (rivals) this.judge(rivals, lapWork, rows);
    else this.considerRace(lapWork, rows);
    return rivals !== undefined;
  }

  private keepsUp({ meter, loop }: Rival, batch: Batch, row: number): boolean {
    const before = workOf(meter);
    // The head start covers a few unlucky rows at the beginning.
    meter.pauseAt = 2 * this.lapWork + Math.min(this.usualWork * LAP, COSTLY_LAP) / 4;
    const gaveUp = loop(batch, row, false) || meter.visits > meter.pauseAt;
    this.raceWork += workOf(meter) - before;
    return !gaveUp;
  }

  private considerRace(lapWork: number, rows: number): void {
    this.workSince += lapWork;
    const patience = lapWork / rows > 2 * this.usualWork ? ALARMED_PATIENCE : PATIENCE;
    if (this.workSince < patience * (this.raceWork + LOOKUP * this.course.rowsStored())) return;
    this.usualWork = lapWork / rows;
    this.startRace();
  }

  private startRace(): void {
    const orders = neighboursOf(this.order).filter((order) => this.course.isSensible(order));
    this.workSince = 0;
    this.raceWork = COMPILING * (orders.length + 1);
    if (orders.length === 0) return;
    this.rivals = orders.map((order) => {
      const meter = new Meter();
      return { order, meter, loop: this.course.rehearsal(order, meter) };
    });
  }

  /** A winner races its own neighbours at once. */
  private judge(rivals: readonly Rival[], lapWork: number, rows: number): void {
    const [best] = rivals.toSorted((a, b) => workOf(a.meter) - workOf(b.meter));
    this.rivals = undefined;
    this.usualWork = lapWork / rows;
    if (!best || workOf(best.meter) >= CLEARLY_LESS * lapWork) return;
    this.order = best.order;
    this.usualWork = workOf(best.meter) / rows;
    if (this.order.length > 2) this.startRace();
  }
}

/** Those in which one input has moved. */
function neighboursOf(order: readonly number[]): number[][] {
  return order.flatMap((input, from) =>
    [...order.keys()]
      .filter((to) => to !== from && to !== from - 1)
      .map((to) => order.toSpliced(from, 1).toSpliced(to, 0, input)),
  );
}
