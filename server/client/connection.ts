/**
 * One WebSocket, read as whole updates. Changes count only once a `progress` frame has followed them, so whenever the
 * socket ends, the next one can go on from the last update's time with nothing lost or doubled.
 */
import { type Problem, WeirError } from './error.js';
import { parseExact, restoreDoubles } from './exact-json.js';
import { Mailbox } from './mailbox.js';
import type { AnyRow, Change, Schema, Update, WindowSettings } from './types.js';

/** A browser cannot pause a socket. So one whose reader is this far behind is closed, and opened again later. */
const MOST_UNREAD = { updates: 1000, changes: 200_000 };
/** A socket may be dead without saying so. One that is only quiet loses nothing by being opened again. */
const LONGEST_SILENCE_MILLIS = 30_000;

type Frame =
  | ({ type: 'schema' } & Schema)
  | { type: 'snapshot'; time: number | null; rows: AnyRow[]; done: boolean }
  | { type: 'changes'; changes: Change[] }
  | { type: 'progress'; time: number }
  | ({ type: 'settings' } & WindowSettings)
  | ({ type: 'error' } & Problem);

interface Socket {
  onmessage: ((event: { data: unknown }) => void) | null;
  onclose: (() => void) | null;
  onerror: (() => void) | null;
  close(): void;
}

async function openSocket(url: string, token: string | undefined): Promise<Socket> {
  const Socket = (globalThis as { WebSocket?: unknown }).WebSocket ?? (await import('ws')).default;
  const escaped = token && encodeURIComponent(token).replaceAll('(', '%28').replaceAll(')', '%29');
  return new (Socket as new (url: string, protocols: string[]) => Socket)(url, escaped ? [`bearer.${escaped}`] : []);
}

/** Gives whether the socket was closed from this end. Throws what the server reports, unless that is a shutdown. */
export async function* readConnection(
  url: string,
  token: string | undefined,
  signal: AbortSignal,
  onOpen: () => void,
): AsyncGenerator<Update, boolean> {
  const socket = await openSocket(url, token);
  const mailbox = new Mailbox<Update>();
  let schema: Schema = { kind: 'relation', columns: [] };
  let [rows, changes]: [AnyRow[], Change[]] = [[], []];
  let [unread, heardAt, hasLeft] = [0, Date.now(), false];
  let problem: Problem | undefined;
  const settings: WindowSettings[] = [];

  const leave = (): void => {
    hasLeft = true;
    clearInterval(watchdog);
    socket.onmessage = null;
    socket.close();
    mailbox.close();
  };
  const put = (update: Update): void => {
    restoreDoubles(update.snapshot ?? update.changes.map(({ row }) => row), schema.columns);
    [rows, changes] = [[], []];
    mailbox.put(settings.length > 0 ? { ...update, settings: settings.splice(0) } : update);
    unread += update.changes.length;
    if (mailbox.size > MOST_UNREAD.updates || unread > MOST_UNREAD.changes) leave();
  };
  socket.onmessage = ({ data }) => {
    heardAt = Date.now();
    const frame = parseExact(String(data)) as Frame;
    if (frame.type === 'schema') {
      schema = { kind: frame.kind, columns: frame.columns, orderBy: frame.orderBy };
      onOpen();
    } else if (frame.type === 'snapshot') {
      for (const row of frame.rows) rows.push(row);
      if (frame.done) put({ schema, time: frame.time, snapshot: rows, changes: [] });
    } else if (frame.type === 'changes') for (const change of frame.changes) changes.push(change);
    else if (frame.type === 'progress') put({ schema, time: frame.time, changes });
    else if (frame.type === 'settings') settings.push({ time: frame.time, windows: frame.windows });
    else if (frame.type === 'error') problem = frame;
  };
  socket.onclose = socket.onerror = () => mailbox.close();
  const watchdog = setInterval(
    () => Date.now() - heardAt > LONGEST_SILENCE_MILLIS && leave(),
    LONGEST_SILENCE_MILLIS / 6,
  );
  signal.addEventListener('abort', leave);
  if (signal.aborted) leave();
  try {
    for await (const update of mailbox) {
      if (signal.aborted) break;
      unread -= update.changes.length;
      yield update;
    }
    if (problem && problem.code !== 'shutting_down') throw new WeirError(problem);
    return hasLeft;
  } finally {
    signal.removeEventListener('abort', leave);
    leave();
  }
}
