/**
 * One subscriber. It reads the query's change log at the pace of its own socket, so a slow one holds nothing but its
 * place. If the log moves past that place, it starts again from a snapshot, as it does when a relation's columns change.
 */

import type { WebSocket } from 'ws';
import type { Failure } from '../../runtime/query-failure.js';
import type { Setting } from '../../runtime/time/tuning.js';
import { describeSetting } from '../adaptation/tuner.js';
import type { Form } from '../catalog/definitions.js';
import type { Collection } from '../results/collection.js';
import { schemaOf } from '../results/row-encoder.js';

/** Sending waits once this much is unsent. */
const MOST_BUFFERED = 1024 * 1024;
const IDLE_CHECK_MILLIS = 5000;

export class Subscription {
  /** The client has every change up to this time. */
  private through = -Infinity;
  private told?: Setting;
  /** That of the last schema which it was sent. */
  private form?: Form;

  constructor(
    private readonly socket: WebSocket,
    private readonly query: Collection,
    private readonly failure: () => Failure | undefined,
    /** If set, it gets only the net change of each period of so many milliseconds. */
    private readonly every?: number,
  ) {}

  /** `after` is minus infinity for the query's first change. Resolves when the socket has closed. */
  async run(after: number | undefined): Promise<void> {
    const { query, socket } = this;
    const { changes } = query;
    const mayResume = (): boolean => after !== undefined && after >= changes.droppedThrough;
    await this.sendSchema(query.forms.at(mayResume() ? (after as number) : Infinity));
    await query.restored;
    const resumes = after !== undefined && mayResume();
    await this.sendSettings(resumes ? after : query.watermark - 1);
    if (resumes) this.through = after;
    else await this.sendSnapshot();
    let announced = -Infinity;
    while (socket.readyState === socket.OPEN) {
      if (this.told !== query.tuning?.at(-1)) await this.sendSettings(this.through);
      else if (this.through < changes.droppedThrough) await this.sendSnapshot();
      else if (this.form !== query.forms.at(this.through + 1)) await this.turnEra();
      else if (this.every && this.reach > this.through) await this.sendPeriod(this.every);
      else if (this.nextChange < this.endOfEra) await this.sendPiece();
      else if (query.time !== null && this.reach > announced && this.reach >= this.through) this.through = this.reach;
      else if (this.failure()) return this.fail();
      else await query.changed.wait(IDLE_CHECK_MILLIS);
      if (this.through <= announced || this.through > (query.time ?? -Infinity)) continue;
      announced = this.through;
      await this.send(`{"type":"progress","time":${announced}}`);
    }
  }

  /** At first, from the one that is in force at `time`. Each is there before any change that it bears on. */
  private async sendSettings(time: number): Promise<void> {
    const { tuning = [], plan } = this.query;
    const first = this.told ? tuning.indexOf(this.told) + 1 : tuning.findLastIndex(({ from }) => from <= time);
    this.told = tuning.at(-1);
    for (const setting of tuning.slice(Math.max(0, first)))
      await this.send(JSON.stringify({ type: 'settings', ...describeSetting(plan.knobs ?? [], setting) }));
  }

  private get endOfEra(): number {
    return this.query.forms.turnAfter(this.through + 1);
  }

  /** How far it may go with the schema that it has, where there are no more changes. */
  private get reach(): number {
    return Math.min(this.query.time ?? this.through, this.endOfEra - 1);
  }

  private get nextChange(): number {
    return this.query.changes.endOfPieceAfter(this.through);
  }

  private sendSchema(form: Form): Promise<unknown> | undefined {
    const isKnown = this.knows(form);
    this.form = form;
    return isKnown ? undefined : this.send(JSON.stringify({ type: 'schema', ...schemaOf(form) }));
  }

  /** Two forms may differ only in columns that are not shown. */
  private knows(form: Form): boolean {
    return this.form !== undefined && JSON.stringify(schemaOf(form)) === JSON.stringify(schemaOf(this.form));
  }

  private async turnEra(): Promise<void> {
    const { forms, plan } = this.query;
    const next = forms.at(this.through + 1);
    const needsRows = plan.kind === 'relation' && this.through > -Infinity && !this.knows(next);
    await (needsRows ? this.sendSnapshot() : this.sendSchema(next));
  }

  private async sendPiece(): Promise<void> {
    const { frames, through } = this.query.frames.after(this.through);
    for (const frame of frames) await this.send(frame);
    this.through = through;
    if (this.nextChange >= this.endOfEra && this.form === this.query.forms.at(through + 1))
      this.through = Math.max(through, this.reach);
  }

  private async sendPeriod(every: number): Promise<void> {
    const { query, socket } = this;
    const { frames, through } = await query.periods.after(this.through, every, () => socket.readyState === socket.OPEN);
    if (this.told !== query.tuning?.at(-1)) await this.sendSettings(this.through);
    for (const frame of frames) await this.send(frame);
    this.through = through;
  }

  private async sendSnapshot(): Promise<void> {
    const { query, socket } = this;
    while (query.isCatchingUp && socket.readyState === socket.OPEN) await query.catchUp(IDLE_CHECK_MILLIS);
    const { time, encoder, changes, forms } = query;
    const lists = encoder.rows(query.snapshot());
    this.through = Math.max(time ?? -Infinity, changes.lastTime);
    await this.sendSchema(forms.present);
    for (let list = lists.next(); !list.done && this.socket.readyState === this.socket.OPEN; ) {
      const rows = list.value;
      list = lists.next();
      await this.send(`{"type":"snapshot","time":${time},"rows":[${rows}],"done":${list.done}}`);
    }
  }

  private fail(): void {
    const { code, message } = this.failure() ?? {};
    this.socket.send(JSON.stringify({ type: 'error', code, message }));
    this.socket.close(code === 'query_dropped' ? 1000 : code === 'shutting_down' ? 1001 : 1011);
  }

  private send(frame: string | Buffer): Promise<unknown> | undefined {
    const { socket } = this;
    if (socket.bufferedAmount >= MOST_BUFFERED)
      return new Promise((resolve) => socket.send(frame, { binary: false }, resolve));
    socket.send(frame, { binary: false });
    return undefined;
  }
}
