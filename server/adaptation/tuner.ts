/** Sets one query's elastic windows. Its results follow from their values, so each is stored before it takes effect. */

import { deserialize, serialize } from 'node:v8';
import { isTimeless } from '../../planner/logical/catalog.js';
import { type Knob, type Quality, valueAt } from '../../planner/logical/knobs.js';
import { inputsIn } from '../../runtime/messages/messages.js';
import type { Setting } from '../../runtime/time/tuning.js';
import type { WindowSettings } from '../client/types.js';
import { type Collection, publicTime } from '../results/collection.js';
import type { QueryRun } from '../runs/query-run.js';
import { keyOf } from '../storage/keys.js';
import type { Key, Store } from '../storage/store.js';
import { Turns } from '../turns.js';
import type { Adapter } from './adapter.js';

/** A window is not changed by less than this share, except to one of its bounds. */
const NOTICEABLE = 0.02;
/** Older settings are forgotten, so long as checkpoints are being taken. */
const KEPT = 1000;
/** A ROWS window shrinks as each of its keys next comes, which is given at least this long. */
const ROWS_MILLIS = 10_000;

export function firstTuning(id: string, knobs: readonly Knob[], quality: Quality): [Key, unknown] {
  return entryOf(id, [{ from: -Infinity, values: knobs.map((knob) => valueAt(knob, quality)) }]);
}

export function describeSetting(knobs: readonly Knob[], { from, values }: Setting): WindowSettings {
  const windows = knobs.map(({ stream, kind, worst, best }, index) => ({
    stream,
    kind,
    value: values[index],
    min: Math.min(worst, best),
    max: Math.max(worst, best),
  }));
  return { time: publicTime(from), windows };
}

export class Tuner {
  private readonly knobs: readonly Knob[];
  private readonly writes = new Turns();
  private wanted?: readonly number[];
  /** When the windows that were last made smaller will have shrunk. */
  private shrunkAt = Infinity;
  private current?: { readonly run: QueryRun; readonly adapter: Adapter; readonly isFirst: boolean };

  constructor(
    private readonly store: Store,
    private readonly query: Collection,
    private readonly mayForget: () => boolean,
  ) {
    this.knobs = query.plan.knobs ?? [];
    this.load();
  }

  /** Takes the settings that are stored. */
  load(): void {
    const bytes = this.store.get(keyOf(this.query.id, 'tuning')) as Uint8Array | undefined;
    this.query.tuning = bytes && deserialize(bytes);
    this.noteShrinking();
  }

  get latest(): WindowSettings | undefined {
    const setting = this.query.tuning?.at(-1);
    return setting && describeSetting(this.knobs, setting);
  }

  get idle(): Promise<unknown> {
    return this.writes.idle;
  }

  follow(run: QueryRun, adapter: Adapter, isFirst: boolean): void {
    this.current = { run, adapter, isFirst };
    this.request();
  }

  aim(quality: Quality): void {
    this.wanted = this.knobs.map((knob) => valueAt(knob, quality));
    this.request();
  }

  /** To be called every few seconds. */
  tidy(): void {
    if (this.query.watermark < this.shrunkAt) return;
    this.shrunkAt = Infinity;
    this.current?.adapter.compact();
  }

  private noteShrinking(): void {
    const [before, after] = this.query.tuning?.slice(-2) ?? [];
    const shrinks = ({ kind }: Knob, index: number): boolean =>
      (after.values[index] - before.values[index]) * (kind === 'granularity' ? -1 : 1) < 0;
    if (!after || !this.knobs.some(shrinks)) return;
    const lengths = before.values.filter((_, index) => this.knobs[index].kind !== 'rows');
    this.shrunkAt = after.from + Math.max(ROWS_MILLIS, ...lengths);
  }

  private get isCalledFor(): boolean {
    const before = this.query.tuning?.at(-1)?.values ?? [];
    return (this.wanted ?? []).some((value, index) => {
      const { best, worst } = this.knobs[index];
      return Math.abs(value - before[index]) > (value === best || value === worst ? 0 : NOTICEABLE * before[index]);
    });
  }

  private request(): void {
    if (this.isCalledFor)
      this.current?.adapter.retune({
        earliest: () => this.earliest(),
        store: (time) => this.writes.take(() => this.add(time)),
      });
  }

  /** An earlier run may have published anything that the sources allow, so that much must be replayed unchanged. */
  private async earliest(): Promise<number | undefined> {
    const { run, isFirst } = this.current as NonNullable<Tuner['current']>;
    if (isFirst) return -Infinity;
    const inputs = inputsIn(await run.stats());
    if (inputs.length === 0 || !inputs.every(({ caughtUp }) => caughtUp)) return undefined;
    const timed = inputs.filter((_, index) => !isTimeless(run.plan.sources[index]));
    return Math.max(this.query.watermark, Math.min(...timed.map(({ watermark }) => watermark)));
  }

  private async add(from: number): Promise<readonly Setting[]> {
    const { query, wanted: values = [] } = this;
    const before = query.tuning ?? [];
    if (!this.isCalledFor) return before;
    const settings = [...(this.mayForget() ? before.slice(1 - KEPT) : before), { from, values }];
    await this.store.write({ put: [entryOf(query.id, settings)] });
    query.tuning = settings;
    this.noteShrinking();
    query.changed.notify();
    return settings;
  }
}

function entryOf(id: string, settings: readonly Setting[]): [Key, unknown] {
  return [keyOf(id, 'tuning'), serialize(settings)];
}
