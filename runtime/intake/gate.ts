/**
 * Lets rows and time from the sources into the tasks.
 *
 * A row enters only once its instant is over. So when the tasks have caught up, the query stands exactly between two
 * instants, and its plan can be changed. Only an instant that is too large to wait whole enters in parts.
 */
import type { Handover, Pause, PhysicalPlan } from '../../planner/physical/plan.js';
import { type Passage, preciseNow } from '../messages/messages.js';
import type { Task } from '../tasks/task.js';
import type { Input } from './input.js';
import { type Mark, Markers } from './markers.js';
import { Pace } from './pace.js';

/** An input with more rows than this waiting is read only if the query needs it to go on. */
export const MOST_WAITING = 65_536;
const PASSAGES_KEPT = 128;

export interface SavedGate {
  readonly begun: number;
  readonly marks: Mark[];
}

type OnPause = (pause: Omit<Pause, 'latestEnds'>) => void;

export class Gate {
  /** What the tasks have been told. */
  announced = -Infinity;
  readonly passages: Passage[] = [];
  readonly markers: Markers;
  private tasks: readonly Task[] = [];
  /** No row of a later instant has entered. */
  private begun: number;
  private wanted?: { readonly at: number; readonly onPause: OnPause };
  private isPaused = false;
  private pace?: Pace;

  constructor(
    private readonly inputs: readonly Input[],
    saved?: SavedGate,
  ) {
    this.begun = saved?.begun ?? -Infinity;
    this.markers = new Markers(saved?.marks ?? []);
  }

  save(): SavedGate {
    return { begun: this.begun, marks: this.markers.marks };
  }

  barrier(): void {
    for (const { inbox } of this.tasks) inbox.barrier(0);
  }

  /** `tasks` are those that have a feed. */
  connect({ retains = 0, components }: PhysicalPlan, tasks: readonly Task[], warmed?: Handover['warmed']): void {
    const fresh = tasks.filter(({ component }) => warmed?.feeds.includes(component.id));
    const joined = new Set(
      components.flatMap(({ inputs }) =>
        inputs.flatMap(({ contents }) => contents?.flatMap(({ leaves }) => leaves) ?? []),
      ),
    );
    this.pace = joined.size > 2 ? new Pace() : undefined;
    this.tasks = tasks;
    this.markers.repeat(warmed?.replays ? this.retainedFrom : this.announced, fresh);
    for (const input of this.inputs) input.connect(tasks, retains, warmed?.replays ? fresh : []);
  }

  /** At the first time from `at` on that lies between two instants. */
  pause(at: number, onPause: OnPause): void {
    this.wanted = { at, onPause };
    if (this.isPaused) onPause({ time: this.announced, retainedFrom: this.retainedFrom });
  }

  /** If it `staysPaused`, only tasks that are new are told the time. */
  resume(staysPaused: boolean): void {
    [this.wanted, this.isPaused] = [undefined, staysPaused];
    if (staysPaused) for (const { inbox } of this.tasks) inbox.announce(0, this.announced);
  }

  /** No row that has yet to come starts before `watermark`. The query ends at `last`. */
  open(watermark: number, last: number, isHolding: (input: Input) => boolean): void {
    if (this.isPaused) return;
    const { wanted } = this;
    const time = this.pace?.limit(this.inputs, this.announced, watermark) ?? watermark;
    const stop = wanted ? Math.max(wanted.at, this.begun + 1, this.announced) : Infinity;
    const pauses = stop <= time && stop < last;
    this.announced = pauses ? stop : time;
    const isCrowded = !wanted && this.inputs.some((input) => input.pending.rows >= MOST_WAITING && isHolding(input));
    const through = isCrowded ? this.announced : this.announced - 1;
    this.begun = Math.max(this.begun, through);
    for (const input of this.inputs) input.release(through, this.announced);
    this.markers.release(through, this.tasks);
    for (const { inbox } of this.tasks) inbox.announce(0, this.announced);
    if (this.announced > (this.passages.at(-1)?.[0] ?? -Infinity)) this.passages.push([this.announced, preciseNow()]);
    if (this.passages.length > PASSAGES_KEPT) this.passages.shift();
    this.isPaused = pauses;
    if (pauses) wanted?.onPause({ time: stop, retainedFrom: this.retainedFrom });
  }

  private get retainedFrom(): number {
    return Math.min(this.announced, Math.max(...this.inputs.map(({ retainedFrom }) => retainedFrom)));
  }
}
