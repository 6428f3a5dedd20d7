/**
 * What makes a replay give the same changes.
 *
 * Operators have no clock, so a query's changes follow from its rows and the time at which each takes effect. Mostly
 * that time follows from the rows too. Where the wall clock has a part in it (silence, a wrong clock, a table's changes,
 * `max_future`, `start = 'latest'`, a record without a timestamp), or a schema registry has, the intake records a
 * *decision*, and lets the watermark pass only once that is on disk. A busy stream needs none, so its results never wait
 * for the disk.
 */
import type { Offsets, Position } from './position.js';

/** What a query adds to a source's declared lateness. */
export interface Leniency {
  /** Counts its changes. */
  readonly serial: number;
  readonly isPatient: boolean;
  /** What any partition has learned from its disorder. */
  readonly learned: number;
  /** For writers that are catching up after an outage. */
  readonly extra: number;
}

export type Decision = { readonly source: number } & (
  | { readonly kind: 'opened'; readonly position: Position }
  /** Rows from these offsets on take effect no earlier than `time`. A partition that is not listed counts from 0. */
  | { readonly kind: 'floor'; readonly offsets: Offsets; readonly time: number }
  /** Rows from these offsets on are given this leniency. A partition that is not listed counts from 0. */
  | { readonly kind: 'leniency'; readonly offsets: Offsets; readonly leniency: Leniency }
  /** Of a partition's rows before these offsets that leapt far ahead, just those at the `doubted` ones moved no time. */
  | {
      readonly kind: 'doubted';
      readonly offsets: Offsets;
      readonly partition: number;
      readonly doubted: readonly number[];
    }
  /** A table's changes between these offsets take effect when they were written, but no later than `now`. */
  | { readonly kind: 'written'; readonly from: Offsets; readonly offsets: Offsets; readonly now: number }
  /** Rows before these offsets met `max_future` when the wall clock showed `now` or less, and some failed it. */
  | { readonly kind: 'refused'; readonly offsets: Offsets; readonly now: number }
  /** Records before these offsets that have no timestamp, and no earlier such decision, arrived at `now`. */
  | { readonly kind: 'arrived'; readonly offsets: Offsets; readonly now: number }
  /** Records before these offsets were read by these schemas, so no later lack of one may set a record aside. */
  | { readonly kind: 'schemas'; readonly offsets: Offsets; readonly ids: readonly number[] }
  /** These `records` of a partition were set aside, each for lack of the schema that has the id beside its offset. */
  | {
      readonly kind: 'unread';
      readonly offsets: Offsets;
      readonly partition: number;
      readonly records: ReadonlyMap<number, number>;
    }
  /** The time of the source's first row, or of the query's last. Those who read the query must hear of it in time. */
  | { readonly kind: 'first row' | 'last row'; readonly time: number }
);

type Floor = Extract<Decision, { kind: 'floor' }>;

/** Sends decisions to be recorded, and says how far the watermark may go meanwhile. */
export class Recorder {
  private unsent: Decision[] = [];
  /** For each message on its way, and last for the unsent decisions, the watermark when the first was made. */
  private readonly gates: number[] = [];

  constructor(private readonly send: (decisions: readonly Decision[]) => void) {}

  get limit(): number {
    return this.gates[0] ?? Infinity;
  }

  add(decision: Decision, watermark: number): void {
    if (this.unsent.length === 0) this.gates.push(watermark);
    this.unsent = [...this.unsent.filter((earlier) => !supersedes(decision, earlier)), decision];
  }

  /** Decisions gather while the disk is busy with earlier ones, unless `atOnce`. */
  flush(atOnce = false): void {
    if (this.unsent.length > 0 && (atOnce || this.gates.length === 1)) this.send(this.unsent.splice(0));
  }

  recorded(): void {
    this.gates.shift();
    this.flush();
  }
}

function supersedes(later: Decision, earlier: Decision): boolean {
  if (later.kind !== 'floor' || earlier.kind !== 'floor' || later.source !== earlier.source) return false;
  return [...later.offsets].every(([partition, offset]) => earlier.offsets.get(partition) === offset);
}

/** The floors that were recorded for one source, as its rows are read again. */
export class Floors {
  private readonly floors: readonly Floor[];
  /** For each partition, the floors that it has yet to reach, with the next one last. */
  private readonly ahead = new Map<number, { time: number; readonly steps: [offset: number, time: number][] }>();

  constructor(decisions: readonly Decision[]) {
    this.floors = decisions.filter((decision) => decision.kind === 'floor');
  }

  /** The latest time that any gives. */
  get highest(): number {
    return this.floors.reduce((most, { time }) => Math.max(most, time), -Infinity);
  }

  /** A partition's offsets must be asked for in order. */
  at(partition: number, offset: number): number {
    let state = this.ahead.get(partition);
    if (!state) {
      const steps = this.floors.map(({ offsets, time }): [number, number] => [offsets.get(partition) ?? 0, time]);
      state = { time: -Infinity, steps: steps.sort(([a], [b]) => b - a) };
      this.ahead.set(partition, state);
    }
    const { steps } = state;
    while (steps.length > 0 && steps[steps.length - 1][0] <= offset)
      state.time = Math.max(state.time, (steps.pop() as [number, number])[1]);
    return state.time;
  }
}

/** Whether a reader at these offsets has yet to reach rows that the decision is about. */
export function isAhead(decision: Decision, offsets: Offsets): boolean {
  if (!('offsets' in decision)) return false;
  return [...decision.offsets].some(([partition, offset]) => offset > (offsets.get(partition) ?? -1));
}

/** The records of a partition that earlier runs set aside for lack of a schema, with the id of that. */
export function earlierUnread(decisions: readonly Decision[], partition: number): Map<number, number> {
  return new Map(
    decisions.flatMap((each) => (each.kind === 'unread' && each.partition === partition ? [...each.records] : [])),
  );
}

/** For a partition's rows, the wall clock that first judged them, where that turned some away or gave them their time. */
export function earlierClock(
  decisions: readonly Decision[],
  partition: number,
  from: number,
  kind: 'refused' | 'arrived' = 'refused',
): ((offset: number) => number) | undefined {
  const clocks = decisions.flatMap((decision) => {
    const end = decision.kind === kind ? (decision.offsets.get(partition) ?? 0) : 0;
    return decision.kind === kind && end > from ? [{ end, now: decision.now }] : [];
  });
  if (clocks.length === 0) return undefined;
  return (offset) => clocks.find(({ end }) => offset < end)?.now ?? Infinity;
}
