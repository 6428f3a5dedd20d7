/**
 * One subscriber. It reads the query's change log at the pace of its own socket, so a slow one holds nothing but its
 * place. If the log moves past that place, it starts again from a snapshot.
 */
import type { WebSocket } from 'ws';
import type { Setting } from '../../runtime/time/tuning.js';
import { describeSetting } from '../adaptation/tuner.js';
import { schemaOf } from '../queries/row-encoder.js';
import type { RunningQuery } from '../queries/running-query.js';

/** Sending waits once this much is unsent. */
const MOST_BUFFERED = 1024 * 1024;
const IDLE_CHECK_MILLIS = 5000;

export class Subscription {
  /** The client has every change up to this time. */
  private through = -Infinity;
  private told?: Setting;

  constructor(
    private readonly socket: WebSocket,
    private readonly query: RunningQuery,
  ) {}

  /** `after` is minus infinity for the query's first change. Resolves when the socket has closed. */
  async run(after: number | undefined): Promise<void> {
    const { query, socket } = this;
    const { changes, plan } = query;
    await this.send(JSON.stringify({ type: 'schema', ...schemaOf(plan) }));
    await query.restored;
    const resumes = after !== undefined && query.canResume(after);
    await this.sendSettings(resumes ? after : query.watermark - 1);
    if (resumes) this.through = after;
    else await this.sendSnapshot();
    let announced = -Infinity;
    while (socket.readyState === socket.OPEN) {
      if (this.told !== query.tuning?.at(-1)) await this.sendSettings(this.through);
      else if (this.through < changes.droppedThrough) await this.sendSnapshot();
      else if (this.through < changes.lastTime) await this.sendPiece();
      else if (query.time !== null && query.time > announced && query.time >= this.through) this.through = query.time;
      else if (query.failure) return this.fail();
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

  private async sendPiece(): Promise<void> {
    const { changes } = this.query;
    const { frames, through } = changes.after(this.through);
    for (const frame of frames) await this.send(frame);
    this.through = through === changes.lastTime ? Math.max(through, this.query.time ?? through) : through;
  }

  private async sendSnapshot(): Promise<void> {
    const { time, result, encoder, changes } = this.query;
    const lists = encoder.rows(result.rows());
    this.through = Math.max(time ?? -Infinity, changes.lastTime);
    for (let list = lists.next(); !list.done && this.socket.readyState === this.socket.OPEN; ) {
      const rows = list.value;
      list = lists.next();
      await this.send(`{"type":"snapshot","time":${time},"rows":[${rows}],"done":${list.done}}`);
    }
  }

  private fail(): void {
    const { code, message } = this.query.failure ?? {};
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
