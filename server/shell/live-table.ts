/** A query's result, redrawn in place. */
import { setTimeout as sleep } from 'node:timers/promises';
import { cellText, counted, isNumeric, latenessNotes, timeText, whyEmpty } from '../client/display.js';
import type { LiveRows } from '../client/live-rows.js';
import type { RemoteQuery } from '../client/remote-query.js';
import type { QueryStatus, Rows } from '../client/types.js';
import { printable, Table } from '../results/printers.js';

const FRAME_MILLIS = 100;
const STATUS_MILLIS = 500;
/** The header, its rule, the footer and the cursor. */
const OTHER_LINES = 5;
const MOST_NOTES = 4;
/** While wrapping is off, each line takes one row of the terminal, whatever is in it. */
const [NO_WRAP, WRAP] = ['\x1b[?7l', '\x1b[?7h'];

export function tableText({ columns, rows }: Rows, table = tableFor(columns)): string {
  return table.print(
    rows.map((row) => columns.map(({ name, type }) => cellText(row[name], type))),
    true,
  );
}

function tableFor(columns: Rows['columns']): Table {
  return new Table(
    columns.map(({ name }) => name),
    columns.map(({ type }) => isNumeric(type)),
  );
}

/** Until `signal`, or the end of the query. Gives whether its inputs have ended. */
export async function showLive(query: RemoteQuery, signal: AbortSignal): Promise<boolean> {
  const live = query.live();
  const table = tableFor(query.columns);
  let status: QueryStatus | undefined;
  const polling = setInterval(async () => {
    status = await query.status().catch(() => undefined);
  }, STATUS_MILLIS);
  let drawn: readonly string[] = [];
  const draw = (lines: readonly string[]): void => {
    if (lines.join('\n') === drawn.join('\n')) return;
    const up = drawn.length > 0 ? `\x1b[${drawn.length}A` : '';
    process.stdout.write(`${NO_WRAP}\r${up}${lines.map((line) => `\x1b[2K${line}\n`).join('')}\x1b[J${WRAP}`);
    drawn = lines;
  };
  const frame = (isLast: boolean): string[] => {
    const notes = status
      ? timeNotes(status, live.rows.length > 0)
          .slice(0, MOST_NOTES)
          .map(printable)
      : [];
    const room = Math.max(1, (process.stdout.rows || 24) - OTHER_LINES - notes.length);
    const rows = query.kind === 'events' ? live.rows.slice(-room) : live.rows.slice(0, room);
    const reasons = rows.length === 0 && status ? whyEmpty(status).slice(0, room).map(printable) : [];
    const lines = tableText({ columns: query.columns, rows }, table).trimEnd().split('\n');
    return [
      ...lines,
      ...reasons,
      ...notes,
      footer(query, live, rows.length, status) + (isLast ? '' : ' Ctrl-C stops it.'),
    ];
  };
  for (; !signal.aborted && live.state !== 'ended' && live.state !== 'failed'; await sleep(FRAME_MILLIS))
    draw(frame(false));
  const hasEnded = live.state === 'ended';
  clearInterval(polling);
  live.close();
  draw(hasEnded || live.error ? [] : frame(true));
  if (live.error) throw live.error;
  return hasEnded;
}

/** They are left out while a prompt query has nothing to tell. Without rows, `whyEmpty` says what it waits for. */
function timeNotes(status: QueryStatus, hasRows: boolean): string[] {
  const { patient, late, waiting, warnings } = status;
  if (!patient && late === 0) return [];
  const missed = warnings.filter((warning) => warning.includes('among the rejects'));
  return [...(patient && hasRows && waiting ? [waiting.reason] : []), ...missed, ...latenessNotes(status)];
}

function footer({ kind }: RemoteQuery, { rows, time, state }: LiveRows, shown: number, status?: QueryStatus): string {
  const noun = kind === 'events' ? 'event' : 'row';
  const part =
    kind === 'events' ? `The latest ${counted(shown, noun)}` : `The first ${shown} of ${counted(rows.length, noun)}`;
  const notes = [
    state === 'reconnecting' && 'Reconnecting.',
    status?.status === 'retrying' && shown > 0 && printable(status.message),
    status?.setAside && `${counted(status.setAside, 'row')} set aside.`,
  ];
  return [`${shown < rows.length ? part : counted(shown, noun)} ${timeText(time)}.`, ...notes.filter(Boolean)].join(
    ' ',
  );
}
