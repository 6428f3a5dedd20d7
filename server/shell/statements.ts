/** Runs what was typed, and prints what comes of it. */
import { asRequests, keepOnly, splitScript } from '../../planner/sql/split.js';
import { SqlError } from '../../planner/sql/sql-error.js';
import { tokenize } from '../../planner/sql/tokens.js';
import type { Client } from '../client/client.js';
import { counted, timeText } from '../client/display.js';
import { WeirError } from '../client/error.js';
import type { StatementResult } from '../client/types.js';
import { printable } from '../results/printers.js';
import { withCaret } from './caret.js';
import { showLive, tableText } from './live-table.js';

export class Statements {
  /** Each request stands alone, so what SET has set is sent with every one. */
  private readonly settings: Record<string, string> = {};

  /** Without `isLive`, each SELECT is answered once. */
  constructor(
    private readonly client: Client,
    private readonly isLive: boolean,
  ) {}

  /** Stops at the first that fails, and gives whether none did. */
  async run(text: string, signal: AbortSignal): Promise<boolean> {
    try {
      for (const spans of asRequests(splitScript(text))) {
        if (signal.aborted) break;
        const sql = keepOnly(text, spans);
        if (spans[0].kind === 'query' && this.isLive) await this.watch(sql, signal);
        else await this.once(sql, signal);
        for (const { at, end } of spans.filter(({ kind }) => kind === 'set')) {
          const [, name, , value] = tokenize(text.slice(at, end));
          if (name) this.settings[name.text.toLowerCase()] = value.text;
        }
      }
      return true;
    } catch (error) {
      if (!(error instanceof SqlError || error instanceof WeirError)) throw error;
      console.error(describeProblem(error instanceof SqlError ? error.locate(text) : error, text));
      return false;
    }
  }

  private async once(sql: string, signal: AbortSignal): Promise<void> {
    const interrupted = new Promise<[]>((resolve) => signal.addEventListener('abort', () => resolve([])));
    for (const result of await Promise.race([this.client.sql(sql, this.settings), interrupted])) print(result);
  }

  private async watch(sql: string, signal: AbortSignal): Promise<void> {
    const query = await this.client.query(sql, { settings: this.settings }).catch((error: WeirError) => {
      if (error.code !== 'forbidden') throw error;
      console.log('This token cannot start a query, so here is its result as of now.');
    });
    if (!query) return this.once(sql, signal);
    for (const warning of query.warnings) console.log(`Warning: ${printable(warning)}`);
    const hasEnded = await showLive(query, signal).finally(() => query.stop().catch(() => undefined));
    // By now its windows have emptied. What they held at the last row is of more use.
    if (hasEnded) await this.once(sql, signal);
  }
}

export function describeProblem({ message, hint, line, column }: SqlError | WeirError, text = ''): string {
  if (line && column) return withCaret(text, { line, column, message, hint });
  return printable(hint ? `${message} ${hint}` : message);
}

function print({ text, columns, rows, time, message, warnings = [], rejected = [] }: StatementResult): void {
  if (text !== undefined) {
    console.log(text.split('\n').map(printable).join('\n'));
    return;
  }
  if (columns && rows) process.stdout.write(tableText({ columns, rows }));
  if (rows && time !== undefined) console.log(`${counted(rows.length, 'row')}${time ? ` ${timeText(time)}` : ''}.`);
  if (message) console.log(printable(message));
  for (const warning of [...warnings, ...rejected.map((each) => `A row was set aside: ${each.message}.`)])
    console.log(`Warning: ${printable(warning)}`);
}
