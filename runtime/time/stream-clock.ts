/**
 * A stream's watermark: the promise that no row earlier than it will follow.
 *
 * The rows alone give the least of its partitions' promises. The rest is about silence, which must neither hide rows
 * that were sent nor make punctual ones late:
 *
 * - A partition that was read to its end and then stayed silent stops holding the others back.
 * - When all are silent, the watermark passes the last row. If that row was about the present, it then keeps pace with
 *   the wall clock.
 * - When a silent stream wakes, every partition holds again for a while.
 * - Only silence that Weir was there to hear counts, and writers that it kept waiting get time to catch up.
 *
 * The wall clock is passed in, so all of this can be tested without waiting.
 */
import type { Source } from '../../planner/physical/plan.js';
import type { Decision, Leniency } from '../checkpoint/decisions.js';
import type { Offsets } from '../checkpoint/position.js';
import { afterFreeze, forWriters, type Grace, NO_GRACE, postponed } from './grace.js';
import { afterQuiet, afterRow, type Liveness } from './liveness.js';
import { Outages } from './outages.js';
import { isTombstone, LEAP, PartitionClock, type PartitionState, PROMPT } from './partition-clock.js';
import { Pauses } from './pauses.js';
import type { Following, Outlook, Progress, RowTimes } from './progress.js';
import { LONGEST_WAIT, MINUTE, type Rules, rulesOf } from './rules.js';
import { type Verdicts, WrongClocks, type WrongClocksState } from './wrong-clocks.js';

/** A patient query gives a silent replay its lateness too, up to this, though its last rows are due sooner. */
const LONGEST_REPLAY_WAIT = 5000;

/** What a stream must remember across a restart. Before format 6 there were only the first five. */
export interface ClockState {
  readonly watermark: number;
  readonly latest: number;
  /** Just past where the last row took effect. */
  readonly wakeFrom: number;
  readonly lastRowAt: number;
  readonly live: boolean;
  readonly timely?: boolean;
  readonly delay?: number;
  readonly seenAt?: number;
  readonly areBrokerTimes?: boolean;
  readonly paused?: number;
  readonly grace?: Grace;
  readonly partitions?: readonly (readonly [number, Partial<PartitionState> & { readonly activeAt?: number }])[];
  readonly wrongClocks?: WrongClocksState;
}

interface Partition {
  readonly clock: PartitionClock;
  activeAt: number;
  /** When it was last seen to have nothing more, if no row has come since. */
  drainedAt?: number;
  /** The same, even if one has. */
  atEndAt: number;
  /** When it last answered, and whether an outage has come since. */
  heardAt: number;
  isCutOff?: boolean;
}

type Step = Extract<Decision, { kind: 'leniency' }>;

export class StreamClock {
  readonly pauses: Pauses;
  private rules: Rules;
  private readonly partitions = new Map<number, Partition>();
  private readonly wrongClocks: WrongClocks;
  private readonly outages = new Outages();
  /** The changes of leniency that earlier runs made, until this one has read as far. */
  private steps: readonly Step[];
  private watermark = -Infinity;
  private latest = -Infinity;
  private wakeFrom = -Infinity;
  private lastRowAt = -Infinity;
  private liveness: Liveness;
  private seenAt: number;
  private areBrokerTimes = false;
  private silent = false;
  /** Someone has promised that nothing earlier will follow. */
  private promised = -Infinity;
  private grace: Grace = NO_GRACE;

  constructor(
    private readonly source: Source,
    private isPatient: boolean,
    now: number,
    saved?: ClockState,
    decisions: readonly Decision[] = [],
  ) {
    const { partitions = [], wrongClocks, paused, live = false, timely = false, delay, ...times } = saved ?? {};
    this.seenAt = saved && saved.lastRowAt > -Infinity ? saved.lastRowAt : now;
    this.liveness = { live, timely, delay: delay ?? (saved?.live ? saved.lastRowAt - saved.latest : 0) };
    Object.assign(this, times);
    this.rules = rulesOf(source, isPatient, this.areBrokerTimes);
    this.pauses = new Pauses(paused);
    this.wrongClocks = new WrongClocks(wrongClocks, decisions);
    this.steps = decisions.filter((each) => each.kind === 'leniency');
    for (const [id, { activeAt = this.seenAt, ...state }] of partitions)
      this.partitions.set(id, {
        clock: new PartitionClock(this.rules, state),
        activeAt,
        atEndAt: -Infinity,
        heardAt: now,
      });
  }

  get state(): ClockState {
    const { watermark, latest, wakeFrom, lastRowAt, liveness, seenAt, areBrokerTimes } = this;
    const partitions = [...this.partitions].map(
      ([id, { clock, activeAt }]) => [id, { ...clock.state, activeAt }] as const,
    );
    const rest = { partitions, grace: this.grace, paused: this.pauses.learned, wrongClocks: this.wrongClocks.state };
    return { watermark, latest, wakeFrom, lastRowAt, seenAt, areBrokerTimes, ...liveness, ...rest };
  }

  get partitionIds(): number[] {
    return [...this.partitions.keys()];
  }

  /** The partitions that its watermark is waiting for. */
  get holding(): number[] {
    return [...this.partitions].flatMap(([id, { clock }]) => (clock.promised <= this.watermark ? [id] : []));
  }

  /** The earliest that any partition has. While earlier runs are replayed, the others may be further. */
  private get leniency(): Leniency {
    const all = [...this.partitions.values()].map(({ clock }) => clock.leniency);
    return all.reduce((first, each) => (each.serial < first.serial ? each : first), all[0] ?? PROMPT);
  }

  private get learns(): boolean {
    return this.isPatient && this.rules.mayLearn;
  }

  private get disorder(): number {
    return [...this.partitions.values()].reduce((most, { clock }) => Math.max(most, clock.learned), 0);
  }

  private get paused(): number {
    return this.learns ? this.pauses.learned : 0;
  }

  /** What the wall clock and other inputs must allow for. */
  private get lateness(): number {
    return this.rules.lateness + Math.min(LONGEST_WAIT, this.disorder + this.paused);
  }

  /** The partitions follow at the next `revise`. */
  setPatient(isPatient: boolean): void {
    this.isPatient = isPatient;
    this.rules = rulesOf(this.source, isPatient, this.areBrokerTimes);
  }

  noteBrokerTimes(areBrokerTimes: boolean): void {
    this.areBrokerTimes = areBrokerTimes;
    this.setPatient(this.isPatient);
  }

  /** These are its partitions now, and it has read up to these offsets. */
  follow(offsets: Offsets, now: number): void {
    const { partitions } = this;
    const { leniency } = this;
    for (const id of partitions.keys()) if (!offsets.has(id)) partitions.delete(id);
    for (const [id, offset] of offsets) {
      const activeAt = this.lastRowAt === -Infinity ? now : this.lastRowAt;
      const clock =
        partitions.get(id)?.clock ?? new PartitionClock(this.rules, { leniency, learned: leniency.learned });
      if (!partitions.has(id)) partitions.set(id, { clock, activeAt, atEndAt: -Infinity, heardAt: now });
      for (const step of this.steps) if ((step.offsets.get(id) ?? 0) <= offset) clock.adopt(step.leniency);
    }
  }

  /**
   * Gives all partitions the leniency that is due now, and gives that if it is new. It changes when rows take effect,
   * so it must not be called while rows are being read again.
   */
  revise(now: number): Leniency | undefined {
    const clocks = [...this.partitions.values()].map(({ clock }) => clock);
    for (const { leniency } of this.steps) for (const clock of clocks) clock.adopt(leniency);
    // An earlier run was waiting for writers, and its checkpoint may not say so.
    const awaited = this.steps.at(-1)?.leniency.extra ?? 0;
    if (awaited > 0) this.awaitWriters(awaited / 2, now);
    this.steps = [];
    const { isPatient, grace, leniency: before } = this;
    const learned = this.learns ? this.disorder : 0;
    const extra = isPatient && now < grace.until ? grace.extra : 0;
    if (clocks.length === 0 || (isPatient === before.isPatient && learned === before.learned && extra === before.extra))
      return undefined;
    const leniency = { serial: before.serial + 1, isPatient, learned, extra };
    for (const clock of clocks) clock.adopt(leniency);
    return leniency;
  }

  takeVerdicts(): Verdicts[] {
    return this.wrongClocks.takeVerdicts();
  }

  /** When each of the rows takes effect. */
  stamp(rows: RowTimes, now: number): Float64Array {
    const { size, times, offsets } = rows;
    const starts = new Float64Array(size);
    if (size === 0) return starts;
    const partition = this.partitions.get(rows.partition) as Partition;
    const { clock } = partition;
    const doubted: number[] = [];
    const doubt = this.wrongClocks.judge(rows, now, doubted);
    let from = 0;
    for (const step of this.steps) {
      let to = from;
      while (to < size && offsets[to] < (step.offsets.get(rows.partition) ?? 0)) to++;
      if (to === size) break;
      clock.stamp(rows, from, to, starts, doubt);
      clock.adopt(step.leniency);
      from = to;
    }
    clock.stamp(rows, from, size, starts, doubt);
    this.pauses.raise(rows, starts, this.watermark, this.promised);
    this.noteAnswer(partition, now);
    if (rows.writtenAt) this.outages.read(rows.partition, rows.writtenAt[size - 1], now);
    if (doubted.at(-1) !== size - 1) this.wrongClocks.noteTrusted(now);
    if (doubted.length === size) return starts;

    if (clock.latest >= this.latest)
      this.judgeLiveness(rows, times.lastIndexOf(clock.latest, size - 1), partition, now);
    if (clock.latest > now + LEAP) this.wrongClocks.believed = Math.max(this.wrongClocks.believed, clock.latest);
    this.wake(now);
    Object.assign(partition, { activeAt: now, drainedAt: undefined });
    this.latest = Math.max(this.latest, clock.latest);
    this.wakeFrom = Math.max(this.wakeFrom, this.latest - this.lateness + 1, this.watermark + 1);
    for (let row = 0; rows.deleted && row < size; row++)
      if (isTombstone(rows, row) && starts[row] <= now) this.wakeFrom = Math.max(this.wakeFrom, starts[row] + 1);
    return starts;
  }

  /** The partition had nothing more at that time. */
  drained(id: number, at: number): void {
    const partition = this.partitions.get(id) as Partition;
    this.noteAnswer(partition, at);
    partition.atEndAt = at;
    if (this.outages.drained(id, at)) partition.drainedAt = at;
  }

  /** The partition cannot be read for now, so it holds the stream until it has been read to its end again. */
  unheard(id: number, now: number, isOutage: boolean): void {
    const partition = this.partitions.get(id) as Partition;
    partition.drainedAt = undefined;
    if (!isOutage) return;
    this.outages.note(id, now);
    partition.isCutOff = true;
    this.awaitWriters(now - partition.heardAt, now);
  }

  /** Its topic has been made anew, so the old one's writers are not waited for. */
  forgetOutages(): void {
    this.outages.forget();
    for (const partition of this.partitions.values()) partition.isCutOff = false;
    this.grace = NO_GRACE;
  }

  /** Weir has not been listening since the clock was last looked at, or since `aliveAt` if that is later. */
  resume(now: number, keptWritersWaiting: boolean, aliveAt = -Infinity): void {
    this.absent(Math.max(0, now - Math.max(this.seenAt, aliveAt)), now, keptWritersWaiting);
  }

  /** The last `millis` count for nothing. */
  absent(millis: number, now: number, keptWritersWaiting: boolean): void {
    for (const partition of this.partitions.values()) {
      if (partition.isCutOff) continue;
      Object.assign(partition, { activeAt: Math.min(now, partition.activeAt + millis), drainedAt: undefined });
      partition.heardAt = now;
    }
    this.seenAt = now;
    if (millis === 0) return;
    this.grace = postponed(this.grace, millis, now);
    if (keptWritersWaiting) this.awaitWriters(millis, now);
    else this.grace = afterFreeze(this.grace, millis, now, this.rules.wait);
  }

  /** Someone has promised that nothing earlier than `time` will follow. */
  promise(time: number): void {
    this.promised = Math.max(this.promised, time);
    this.watermark = Math.max(this.watermark, time);
  }

  progress(now: number): Progress {
    const { wrongClocks, rules } = this;
    this.seenAt = now;
    if (wrongClocks.believe(now, rules.wait, this.liveness.live)) this.bearOut(wrongClocks.believed, now);
    const due = wrongClocks.latestDue(now);
    if (due > now - LEAP) this.bearOut(due, now);
    const all = [...this.partitions.values()];
    const wait = this.latest === -Infinity ? 0 : this.wait;
    const holding = all.filter(({ drainedAt, activeAt }) => drainedAt === undefined || drainedAt - activeAt < wait);
    const certain = leastPromise(all);
    const heardAt = all.reduce((least, { drainedAt = -Infinity }) => Math.min(least, drainedAt), now);
    const activeAt = all.reduce((most, each) => Math.max(most, each.activeAt), -Infinity);
    const isInGrace = now < this.grace.until;
    this.silent = holding.length === 0 && all.length > 0;
    if (this.silent) this.liveness = afterQuiet(this.liveness, heardAt - activeAt, this.latest, now);
    const next = this.silent
      ? this.afterSilence(heardAt, heardAt - activeAt, isInGrace)
      : leastPromise(holding) - (holding.length < all.length ? this.paused : 0);
    if (next > Math.max(this.watermark, certain)) this.pauses.noteMove();
    this.watermark = Math.max(this.watermark, certain, next);
    const { watermark, silent } = this;
    const hasWaited = !(this.isPatient || rules.waitOption === 'patience') || heardAt - activeAt >= rules.wait;
    const follows = silent && hasWaited && !isInGrace ? this.following(heardAt) : undefined;
    const outlook = this.outlook(silent ? all : holding, isInGrace);
    return { watermark, certain, silent, live: this.keepsPace, timely: this.liveness.timely, follows, outlook };
  }

  private get keepsPace(): boolean {
    const { onSilence } = this.rules;
    return onSilence ? onSilence === 'advance' && this.latest > -Infinity : this.liveness.live;
  }

  private get wait(): number {
    const { wait, waitOption } = this.rules;
    const { idleTimeout, patience } = this.source;
    const isDefault = waitOption === 'patience' && (patience ?? idleTimeout) === undefined;
    return isDefault && !this.keepsPace ? Math.max(wait, Math.min(this.lateness, LONGEST_REPLAY_WAIT)) : wait;
  }

  /** How far behind the wall clock a live stream's watermark stays. */
  private get behind(): number {
    return (this.liveness.live ? this.liveness.delay : 0) + this.rules.wait + this.lateness - 1;
  }

  private afterSilence(heardAt: number, quiet: number, isInGrace: boolean): number {
    const { latest, wakeFrom, rules } = this;
    if (quiet < rules.wait || (isInGrace && this.isPatient && this.liveness.live)) return -Infinity;
    if (!this.keepsPace) return Math.max(latest + 1, wakeFrom, this.wrongClocks.latestDue(heardAt) + 1);
    // The last rows are still shown, since they need no more than to be passed.
    if (isInGrace) return Math.max(wakeFrom, Math.min(latest + 1, latest - this.lateness + 1 + quiet - rules.wait));
    return Math.max(wakeFrom, heardAt - this.behind);
  }

  private following(heardAt: number): Following {
    const { lateness, rules } = this;
    return { behind: lateness, upTo: rules.awaitsProducer ? heardAt - rules.wait - lateness : Infinity };
  }

  private outlook(holding: readonly Partition[], isAfterOutage: boolean): Outlook {
    const { lateness, wait, rules, latest, silent } = this;
    const least = leastPromise(holding);
    const slowest = silent ? holding : holding.filter(({ clock }) => clock.promised === least);
    const activeAt = slowest.reduce((most, each) => Math.max(most, each.activeAt), -Infinity);
    const behind = latest - (slowest[0]?.clock.latest ?? latest);
    const [partition] =
      (!silent && behind > LEAP && [...this.partitions].find(([, each]) => each === slowest[0])) || [];
    return {
      lateness,
      learned: lateness - rules.lateness,
      wait,
      waitOption: rules.waitOption,
      until: Math.max(activeAt + wait, this.grace.until),
      laggard: partition === undefined ? undefined : { partition, behind },
      isAfterOutage,
      behind: this.keepsPace ? this.behind : undefined,
      stopsAt: Math.max(latest, this.wrongClocks.latestDue(this.seenAt)) + 1,
      liveAt: this.liveness.timely && !rules.onSilence && !this.keepsPace ? activeAt + MINUTE : undefined,
      earliestAhead: this.wrongClocks.earliestFrom(this.watermark),
    };
  }

  /** A doubted row with this time was right after all. */
  private bearOut(time: number, now: number): void {
    if (time <= this.latest || (this.liveness.live && time <= now)) return;
    this.latest = time;
    this.liveness = { live: time - now <= MINUTE, timely: false, delay: now - time };
  }

  private noteAnswer(partition: Partition, now: number): void {
    if (partition.isCutOff) {
      partition.activeAt = Math.min(now, partition.activeAt + now - partition.heardAt);
      this.awaitWriters(now - partition.heardAt, now);
    }
    [partition.heardAt, partition.isCutOff] = [now, false];
  }

  private awaitWriters(millis: number, now: number): void {
    this.grace = forWriters(this.grace, millis, now, this.liveness.live);
  }

  private wake(now: number): void {
    if (this.silent) for (const each of this.partitions.values()) each.activeAt = now;
    [this.silent, this.lastRowAt] = [false, now];
  }

  /** By the stream's latest row, if that is among these. A straggler says nothing of the stream. */
  private judgeLiveness({ times, writtenAt }: RowTimes, row: number, { atEndAt }: Partition, now: number): void {
    if (row < 0) return;
    const latest = { time: times[row], writtenAt: writtenAt?.[row], isOfBacklog: now - atEndAt > MINUTE };
    this.liveness = afterRow(this.liveness, latest, this.rules.lateness, now);
  }
}

function leastPromise(partitions: readonly Partition[]): number {
  const least = partitions.reduce((sofar, { clock }) => Math.min(sofar, clock.promised), Infinity);
  return partitions.length > 0 ? least : -Infinity;
}
