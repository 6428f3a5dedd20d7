/**
 * Writes a query's changes somewhere else, each exactly once.
 *
 * A sink is a reader of the query's result. Its destination commits changes together with how far they reach, all or
 * nothing. So after any failure it is enough to ask the destination how far it has come, and to read on from there.
 */

import type { SinkDefinition } from '../../planner/logical/define-sink.js';
import type { PhysicalPlan, ResultColumn } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { pick } from '../../runtime/batch/column.js';
import type { KafkaSettings } from '../../runtime/connectors/kafka/settings.js';
import { POLL_MILLIS } from '../../runtime/connectors/reader.js';
import type { Reject } from '../../runtime/formats/records.js';
import { type Failure, QueryFailure } from '../../runtime/query-failure.js';
import type { Form } from '../catalog/definitions.js';
import type { RejectList } from '../catalog/reject-list.js';
import { pause } from '../pause.js';
import { Bookmark, type StartingRows } from '../results/bookmark.js';
import type { Collection } from '../results/collection.js';
import { Cursor } from '../results/cursor.js';
import { replayDiffered } from '../results/digest.js';
import { ParentFailure } from '../results/parent-failure.js';
import { PastRows } from '../results/past-rows.js';
import { shownChanges } from '../results/shown-changes.js';
import { Signal } from '../signal.js';
import { keyOf } from '../storage/keys.js';
import type { Key, Store } from '../storage/store.js';
import type { Destination, Reach } from './destination.js';
import { destinationOf, positionsIn, writtenOf } from './formats.js';
import { Gatherer } from './gatherer.js';
import { UniqueKeys } from './unique-keys.js';

const LONGEST_RETRY_MILLIS = 2000;
/** A server waits for a destination for ever. `weir run` must end. */
const MOST_FAILURES_OF_A_SCRIPT = 3;
const MOST_BYTES_PER_WRITE = 64 * 1024 * 1024;
/** Each commit has a fixed cost. So after a large write, more is given a moment to gather, unless there is `enough`. */
const GATHERING = { afterRows: 2000, millis: 100, enough: MOST_BYTES_PER_WRITE / 4 };
const NOTE_MILLIS = 5000;

export interface SinkSettings extends KafkaSettings {
  readonly store: Store;
  readonly isScript?: boolean;
}

export interface SinkIdentity {
  readonly id: string;
  name: string;
  /** Nobody else reads the query, which therefore waits for the sink, and fails with it. */
  readonly hasOwnQuery: boolean;
  /** It may have written without leaving a note of that. */
  readonly isUnnoted: boolean;
  rejects: RejectList;
}

/** What the destination cannot say: how far the sink had come through changes that gave it nothing to write, or before its topic was deleted. */
interface Note {
  readonly through: number;
  readonly hasWritten: boolean;
  /** It has gone on from a replay that differed from what it had written. */
  readonly hasDiverged?: boolean;
}

/** Changes that have been read, and can be gone through any number of times. */
interface Unwritten {
  readonly batches: Iterable<Batch>;
  readonly through: number;
  /** That of the rows after the last of them. */
  readonly digest?: number;
  /** The sink fails after these. */
  readonly failure?: unknown;
}

export class Sink {
  readonly bookmark: Bookmark;
  readonly moved = new Signal();
  /** Changes written since the server started. */
  written = 0;
  /** It has dealt with every change up to this time. */
  through: number;
  problem?: string;
  failure?: Failure;
  /** Its failure is not that of its query. */
  hasFailedItself = false;
  /** Resolves once it has finished, failed or been stopped. */
  ended: Promise<void> = Promise.resolve();
  isPaused = false;
  private destination: Destination;
  /** The form that its destination is for, and the plan that its cursor was opened under. */
  private form: Form;
  private plan: PhysicalPlan;
  private readonly key: readonly ResultColumn[];
  /** It is to start at the present, which its query has yet to reach. */
  private isUndecided: boolean;
  private readonly stopping = new AbortController();
  private note: Note;
  private notedAt = 0;
  /** The time of the last change that the destination has. */
  private committed = -Infinity;
  /** What the destination had at the start, until the query has come that far again. */
  private unchecked?: Reach;
  private cursor?: Cursor;
  private keys?: UniqueKeys;
  private unwritten?: Unwritten;
  private readonly gatherer: Gatherer;
  private failed?: (failure: Failure) => void;
  private isOpen = false;

  constructor(
    readonly identity: SinkIdentity,
    readonly definition: SinkDefinition,
    readonly result: Collection,
    private readonly settings: SinkSettings,
  ) {
    const { id, hasOwnQuery } = identity;
    const { store, isScript } = settings;
    this.note = (store.get(keyOf(id, 'written')) as Note | undefined) ?? { through: -Infinity, hasWritten: false };
    this.through = this.note.through;
    [this.form, this.plan] = [result.forms.present, result.plan];
    this.gatherer = new Gatherer(result, definition.every);
    this.key = pick(result.plan.columns, definition.key);
    this.destination = destinationOf(id, definition, this.key, { forms: result.forms, time: Infinity }, settings);
    const savedTime = (): number => Math.max(this.committed, this.note.through);
    const durable = { store, key: keyOf(id, 'parents', result.id), savedTime, checkpoint: () => undefined };
    const follower = {
      names: () => [identity.name],
      durable: isScript ? undefined : durable,
      paces: hasOwnQuery || isScript,
    };
    this.isUndecided = definition.start !== 'earliest' && !store.get([...durable.key, 'start']);
    this.bookmark = new Bookmark(
      result,
      follower,
      hasOwnQuery && definition.start === 'earliest' && !store.get([...durable.key, 'start']),
    );
  }

  get isOver(): boolean {
    return this.failure !== undefined || this.through === Infinity;
  }

  get warnings(): readonly string[] {
    const diverged = `${replayDiffered(this.result.name)}. The sink had already written the earlier ones, so what it has written no longer adds up to the result. Create it anew, with an empty destination.`;
    return [...(this.destination.warnings ?? []), ...(this.note.hasDiverged ? [diverged] : [])];
  }

  get setAside(): number {
    return this.destination.setAside ?? 0;
  }

  /** For a new one. Gives what is to be stored of where it begins, if that is known yet. */
  async choose(): Promise<[Key, unknown][]> {
    const { bookmark, definition, identity } = this;
    if (definition.start !== 'earliest')
      return identity.hasOwnQuery || !(await this.findPresent()) ? [] : bookmark.entries;
    await bookmark.choose();
    return identity.hasOwnQuery ? [] : bookmark.entries;
  }

  /** Once it is paused, it only ends the write that is under way. */
  setPaused(isPaused: boolean): void {
    this.isPaused = isPaused;
    this.result.changed.notify();
  }

  /** Opens the destination now, so that a mistake shows before the first row does. `failed` is told if it gives up. */
  start(failed: (failure: Failure) => void): void {
    this.failed = failed;
    this.ended = this.keepWriting();
  }

  /** Resolves when it has written all that the query has published by now, or cannot. */
  async flush(millis: number): Promise<void> {
    const [wanted, deadline] = [this.result.changes.lastTime, Date.now() + millis];
    this.gatherer.isHurried = true;
    this.result.changed.notify();
    while (this.through < wanted && !this.isOver && !this.isPaused && !this.problem && Date.now() < deadline)
      await this.moved.wait(deadline - Date.now());
  }

  /** Gives whether it was waiting at a row that it cannot write. */
  skip(): boolean {
    return !this.isOver && (this.destination.skip?.() ?? false);
  }

  /** It keeps its hold, for a start at which it may fare better. */
  giveUp(failure: Failure): void {
    if (this.failure) return;
    const { code, message } = failure;
    this.hasFailedItself = !(failure instanceof ParentFailure);
    void this.halt({ code, message });
    this.failed?.({ code, message });
  }

  /** Once this resolves, nothing more is stored for it. */
  async stop(reason: Failure): Promise<void> {
    this.bookmark.release();
    await this.halt(reason);
    if (!this.destination.isInterruptible) await this.ended;
  }

  private async halt(reason: Failure): Promise<void> {
    this.failure ??= reason;
    this.stopping.abort();
    this.result.changed.notify();
    if (this.destination.isInterruptible) await this.destination.close();
  }

  private async keepWriting(): Promise<void> {
    const { result, bookmark, destination, stopping } = this;
    await result.restored;
    if (this.identity.isUnnoted && result.changes.count > 0) this.note = { ...this.note, hasWritten: true };
    // Until the destination has answered, all that the log has may be needed.
    bookmark.moveTo(Math.max(this.through, result.changes.droppedThrough));
    for (let failures = 0; !this.isOver; ) {
      try {
        await this.step();
        [this.problem, failures] = [undefined, 0];
      } catch (error) {
        [this.problem, this.isOpen] = [(error as Error).message, false];
        await destination.close();
        const failure = this.finalFailure(error, ++failures);
        if (failure) this.giveUp(failure);
        this.moved.notify();
        if (!this.failure) await pause(Math.min(LONGEST_RETRY_MILLIS, 25 * 2 ** failures), stopping.signal);
      }
    }
    this.cursor?.close();
    result.changed.notify();
    this.moved.notify();
    await destination.close();
  }

  private finalFailure(error: unknown, failures: number): Failure | undefined {
    if (error instanceof QueryFailure) return error;
    const isHopeless = this.settings.isScript && failures >= MOST_FAILURES_OF_A_SCRIPT;
    return isHopeless ? { code: 'unwritable_sink', message: `${this.problem}.` } : undefined;
  }

  /** Gives whether its query has read all that there was. */
  private async findPresent(): Promise<boolean> {
    const { result, bookmark, definition } = this;
    const { isCaughtUp = false } = (await result.producer?.activity()) ?? {};
    bookmark.startNow(definition.start === 'snapshot');
    this.isUndecided = !isCaughtUp || result.isCatchingUp;
    return !this.isUndecided;
  }

  private async decideStart(): Promise<void> {
    const { result, bookmark, settings } = this;
    if (result.failure) throw new ParentFailure(result);
    if (!(await this.findPresent())) return void (await pause(POLL_MILLIS / 2, this.stopping.signal));
    this.isUndecided = true;
    await settings.store.write({ put: bookmark.entries });
    this.isUndecided = false;
  }

  /** Follows a replacement of its query. */
  private async adjust(): Promise<void> {
    const { result, identity, definition, key, settings, bookmark } = this;
    const { forms, plan } = result;
    if (plan !== this.plan) {
      this.plan = plan;
      this.closeCursor();
    }
    if (!this.isOpen) await this.open();
    const cursor = this.cursor ?? (await this.openCursor());
    this.cursor = cursor;
    const time = cursor.isStarting ? bookmark.start.after : cursor.through + 1;
    if (forms.at(time) === this.form) return;
    await this.destination.close();
    [this.form, this.isOpen] = [forms.at(time), false];
    this.destination = destinationOf(identity.id, definition, key, { forms, time }, settings);
  }

  /** The next reads again all that has not been written. */
  private closeCursor(): void {
    this.cursor?.close();
    this.cursor = undefined;
    this.gatherer.clear();
  }

  private async step(): Promise<void> {
    const { result, bookmark } = this;
    if (this.isUndecided) return this.decideStart();
    if (this.isPaused) return void (await result.changed.wait(NOTE_MILLIS));
    if (!this.unwritten) await this.adjust();
    if (!this.isOpen && !this.isOver) await this.open();
    const cursor = this.cursor as Cursor;
    this.unwritten ??= await this.read(cursor);
    if (this.isOver) return;
    const before = this.written;
    await this.write(this.unwritten);
    const { through, failure } = this.unwritten;
    if (failure) throw failure;
    [this.through, this.unwritten] = [Math.max(this.through, through), undefined];
    bookmark.moveTo(cursor.reach);
    this.moved.notify();
    await this.leaveNote();
    const isEnough = (): boolean =>
      this.isOver || result.watermark === Infinity || result.changes.bytesAfter(this.through) >= GATHERING.enough;
    if (this.written - before > GATHERING.afterRows) await result.until(isEnough, GATHERING.millis);
  }

  private async open(): Promise<void> {
    const { result, note, unwritten, committed } = this;
    const delayed = (problem: string): void => {
      this.problem = problem;
    };
    const listener = { delayed, setAside: (reject: Reject): void => this.identity.rejects.add([reject]) };
    const reach = await this.destination.open(listener, note.hasWritten);
    const found = reach.through;
    if (!this.cursor) this.unchecked = reach;
    // A write that failed may have been committed all the same, in whole or in part.
    if (found > committed)
      for (const batch of unwritten?.batches ?? [])
        this.written += batch.countThrough(found) - batch.countThrough(committed);
    // A topic that was made anew has forgotten how far it was, but what went to the old one is not written again.
    const forgotten =
      found === -Infinity && note.hasWritten && !this.cursor ? result.changes.droppedThrough : -Infinity;
    this.committed = Math.max(committed, found);
    this.through = Math.max(this.through, forgotten, unwritten ? -Infinity : found);
    this.isOpen = true;
  }

  /** The check on an upsert's keys needs the rows of that instant, or else all the changes that led to it. */
  private async openCursor(): Promise<Cursor> {
    const { result, bookmark, definition } = this;
    const { kind, key } = result.plan;
    const { after, hasRows } = bookmark.start;
    const through = hasRows ? this.through : Math.max(this.through, after);
    const isBegun = through >= after && through > -Infinity;
    const resumed = new Cursor(bookmark, isBegun ? { through, piece: 0 } : undefined);
    if (isBegun) bookmark.moveTo(through);
    const positions = positionsIn(result.plan, this.key);
    const hasKey = key?.every((column) => positions.includes(column));
    const isUnique = !this.keys && hasKey && through >= (result.origin.keySince ?? -Infinity);
    if (definition.mode !== 'upserts' || kind === 'events' || isUnique) return resumed;
    this.keys = new UniqueKeys(this.key);
    if (!isBegun) return resumed;
    while (result.watermark <= through && !result.failure && !this.isOver) await result.changed.wait(NOTE_MILLIS);
    const rows = await PastRows.open(result, through);
    for (const batch of rows ?? []) this.keys.add(batch, positionsIn(result.plan, this.key));
    return rows ? resumed : new Cursor(bookmark);
  }

  private async read(cursor: Cursor): Promise<Unwritten> {
    const { result, bookmark, keys, form, gatherer } = this;
    const key = positionsIn(form, this.key);
    if (!cursor.hasNews() && !this.isOver && gatherer.millisLeft > 0) {
      if (result.failure) throw new ParentFailure(result);
      await result.changed.wait(Math.min(NOTE_MILLIS, gatherer.millisLeft));
    }
    if (this.isPaused || result.plan !== this.plan) return { batches: [], through: -Infinity };
    this.checkReplay();
    if (cursor.isStarting && cursor.hasNews()) {
      const batches = shownPieces(form, await bookmark.startingRows(), bookmark.start.after);
      for (const batch of keys ? batches : []) keys?.check(batch, key);
      cursor.skipStart();
      return { batches, through: cursor.through };
    }
    const pieces = await cursor.read(result.forms.turnAfter(cursor.through + 1), MOST_BYTES_PER_WRITE);
    const batches: Batch[] = [];
    const shown = pieces.map((piece) => writtenOf(result.forms, piece));
    for (const batch of gatherer.add(shown, form, Math.max(this.committed, this.through), cursor.through)) {
      try {
        keys?.check(batch, key);
      } catch (failure) {
        return this.upToRepeatedKey(batches, batch, failure);
      }
      if (batch.size > 0) batches.push(batch);
    }
    const last = batches.at(-1)?.lastStart;
    const through = gatherer.isEmpty ? cursor.through : -Infinity;
    return { batches, through, digest: last === undefined ? last : result.changes.digestAt(last) };
  }

  /** It fails after the `batches`, unless a later definition may have mended the `next`. */
  private upToRepeatedKey(batches: readonly Batch[], next: Batch, failure: unknown): Unwritten {
    const { keySince = -Infinity } = this.result.origin;
    if (next.start[0] >= keySince || this.gatherer.through === keySince)
      return { batches, through: -Infinity, failure };
    this.gatherer.through = keySince;
    this.closeCursor();
    return { batches, through: batches.at(-1)?.lastStart ?? -Infinity };
  }

  /** Unlike a query, it goes on, since later changes mend the keys that they touch. */
  private checkReplay(): void {
    const { result, unchecked } = this;
    if (!unchecked || result.watermark <= unchecked.through) return;
    this.unchecked = undefined;
    if (!result.changes.differsAt(unchecked.through, unchecked.digest)) return;
    [this.note, this.notedAt] = [{ ...this.note, hasDiverged: true }, -Infinity];
  }

  private async write({ batches, digest }: Unwritten): Promise<void> {
    const from = Math.max(this.committed, this.through);
    let [count, last] = [0, this.committed];
    function* fresh(): Generator<Batch> {
      for (const batch of batches) {
        if (batch.lastStart <= from) continue;
        const rest = batch.since(from + 1);
        [count, last] = [count + rest.size, rest.lastStart];
        yield rest;
      }
    }
    if (fresh().next().done) return;
    count = 0;
    await this.destination.write(fresh(), digest);
    [this.written, this.committed] = [this.written + count, last];
  }

  private async leaveNote(): Promise<void> {
    const { result, through, committed, note, identity, settings } = this;
    const hasWritten = note.hasWritten || committed > -Infinity;
    const isNews = result.changes.lastTime > note.through && Date.now() - this.notedAt > NOTE_MILLIS;
    const isUrgent = this.notedAt === -Infinity || hasWritten !== note.hasWritten || through === Infinity;
    if (this.failure || !(isNews || isUrgent)) return;
    this.notedAt = Date.now();
    try {
      await settings.store.write({ put: [[keyOf(identity.id, 'written'), { ...note, through, hasWritten }]] });
      this.note = { ...note, through, hasWritten };
    } catch {
      // Without the note, it only holds more of the log.
    }
  }
}

function shownPieces(form: Form, rows: StartingRows, time: number): Iterable<Batch> {
  return {
    *[Symbol.iterator]() {
      for (let piece = 0, batch = rows(piece, time); batch; batch = rows(++piece, time))
        yield shownChanges(form, batch);
    },
  };
}
