/**
 * A result as a ring of sub-windows (Golab, Garg and Özsu, 2004), each with the rows that came one after another.
 *
 * Rows enter the newest, which is closed when it is full. In a sliding window they leave from the oldest. Each leaves at
 * its own instant, so answers stay exact, and its sub-window is let go when the last has.
 */
import { Ints, NONE } from '../../../runtime/state/vectors.js';

/** Where rows leave in any order, sub-windows thin out. They are merged once there are this many more than twice those needed. */
const SPARE = 4;

export class SubWindow {
  /** The ids of its rows, with NONE for each that has left. */
  readonly ids = new Ints();
  size = 0;
  remaining = 0;

  constructor(readonly number: number) {}

  present(): Int32Array {
    return this.ids.values.subarray(0, this.size).filter((id) => id !== NONE);
  }
}

export class SubWindows {
  /** By their numbers, oldest first. */
  readonly all = new Map<number, SubWindow>();
  /** The one that new rows enter, unless the last has just been closed. */
  filling?: SubWindow;
  private readonly homes: SubWindow[] = [];
  private readonly places = new Ints();
  private opened = 0;
  private rows = 0;

  /** `willChange` is told before the rows of a sub-window change. */
  constructor(
    private readonly capacity: number,
    private readonly willChange: (subWindow: SubWindow) => void,
  ) {}

  /** The number that the next one will have. */
  get next(): number {
    return this.opened;
  }

  homeOf(id: number): SubWindow {
    return this.homes[id];
  }

  add(id: number): void {
    this.filling ??= this.open();
    const home = this.filling;
    this.willChange(home);
    this.homes[id] = home;
    this.places.set(id, home.size);
    home.ids.set(home.size++, id);
    home.remaining++;
    this.rows++;
    if (home.size === this.capacity) this.filling = undefined;
  }

  remove(id: number): void {
    const home = this.homes[id];
    this.willChange(home);
    home.ids.values[this.places.values[id]] = NONE;
    this.rows--;
    if (--home.remaining > 0) return;
    // A result of one row would otherwise need a new sub-window for each change.
    if (home === this.filling) home.size = 0;
    else this.all.delete(home.number);
  }

  /** Moves the rows of the emptiest sub-windows to the newest, if that is due. */
  tidy(): void {
    if (this.all.size <= SPARE + (2 * this.rows) / this.capacity) return;
    for (const home of [...this.all.values()]) {
      if (home === this.filling || 2 * home.remaining > this.capacity) continue;
      for (const id of home.present()) {
        this.remove(id);
        this.add(id);
      }
    }
  }

  private open(): SubWindow {
    const home = new SubWindow(this.opened++);
    this.all.set(home.number, home);
    return home;
  }
}
