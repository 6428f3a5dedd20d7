/** `weir shell`. */
import { createInterface } from 'node:readline';
import { PassThrough } from 'node:stream';
import { text as readAll } from 'node:stream/consumers';
import { isUnfinished } from '../../planner/sql/split.js';
import { Client } from '../client/client.js';
import { WeirError } from '../client/error.js';
import type { StreamInfo } from '../client/types.js';
import { complete } from './completion.js';
import { HISTORY_SIZE, loadHistory, onOneLine, saveToHistory } from './history.js';
import { describeProblem, Statements } from './statements.js';

const PROMPTS = { first: 'weir> ', further: '   -> ' };
const CTRL_C = 3;

const HELP = `End each statement with a semicolon. Tab completes, Up recalls, and Ctrl-D or exit leaves.
  SHOW STREAMS;   SHOW TABLES;   SHOW QUERIES;   DESCRIBE name;   EXPLAIN SELECT …;
  CREATE STREAM orders WITH (topic = 'orders');
  SELECT item, COUNT(*) FROM orders WINDOW(RANGE 5 MINUTES) GROUP BY item;    redraws until Ctrl-C
  CREATE STREAM totals AS SELECT …;                                           keeps running`;

/** Gives the exit code. */
export async function runShell(url: string, token: string | undefined): Promise<number> {
  const client = new Client({ url, token });
  let streams: StreamInfo[];
  try {
    streams = await client.streams();
  } catch (error) {
    if (!(error instanceof WeirError)) throw error;
    console.error(error.code === 'unauthorized' ? `${error.message} Put it in WEIR_TOKEN.` : describeProblem(error));
    return 1;
  }
  if (!process.stdin.isTTY || !process.stdout.isTTY)
    return (await new Statements(client, false).run(await readAll(process.stdin), new AbortController().signal))
      ? 0
      : 1;
  console.log(`Connected to ${client.url}. Type help for help.`);
  await new Prompt(client, streams).run();
  return 0;
}

class Prompt {
  private readonly history = loadHistory();
  private readonly statements: Statements;
  /** Keys wait here while a statement runs, so that readline neither echoes nor loses them. */
  private readonly keys = new PassThrough({ objectMode: true });
  private running?: AbortController;
  private typed = '';

  constructor(
    private readonly client: Client,
    private streams: readonly StreamInfo[],
  ) {
    this.statements = new Statements(client, true);
  }

  async run(): Promise<void> {
    const { stdin } = process;
    stdin.setRawMode(true).on('end', () => this.keys.end());
    stdin.on('data', (bytes: Buffer) => {
      if (this.running && bytes.includes(CTRL_C)) this.running.abort();
      // Line by line, so that what is pasted after a statement waits for it.
      else
        for (const line of bytes.toString('latin1').split(/(?<=[\r\n])(?!\n)/))
          this.keys.write(Buffer.from(line, 'latin1'));
    });
    for (let text = await this.read(); text !== undefined; text = await this.read()) {
      this.running = new AbortController();
      await this.statements.run(text, this.running.signal);
      this.streams = await this.client.streams().catch(() => this.streams);
      this.running = undefined;
    }
    stdin.setRawMode(false).destroy();
  }

  /** Gives nothing when the user leaves. */
  private read(): Promise<string | undefined> {
    const input = new PassThrough();
    const lines = createInterface({
      input,
      output: process.stdout,
      terminal: true,
      prompt: PROMPTS.first,
      history: [...this.history],
      historySize: HISTORY_SIZE,
      completer: (line: string) => complete(this.typed + line, this.streams),
    });
    const feed = (bytes: Buffer): void => void input.emit('data', bytes);
    const ask = (): void => {
      lines.setPrompt(this.typed === '' ? PROMPTS.first : PROMPTS.further);
      lines.prompt();
    };
    return new Promise((resolve) => {
      const finish = (text?: string): void => {
        this.keys.off('data', feed).pause();
        this.typed = '';
        resolve(text);
        lines.removeAllListeners('close').close();
      };
      lines.on('close', () => {
        console.log();
        finish();
      });
      lines.on('SIGINT', () => {
        lines.write(null, { ctrl: true, name: 'e' });
        console.log('^C');
        this.typed = '';
        lines.write(null, { ctrl: true, name: 'u' });
        ask();
      });
      lines.on('line', (line) => {
        const word = this.typed === '' ? line.trim().replace(/;$/, '').toLowerCase() : undefined;
        if (word === 'exit' || word === 'quit' || word === '\\q') return finish();
        if (word === 'help' || word === '\\?') console.log(HELP);
        else if (word !== '') this.typed += `${line}\n`;
        if (this.typed === '' || isUnfinished(this.typed)) return ask();
        this.remember(onOneLine(this.typed));
        finish(this.typed);
      });
      ask();
      this.keys.on('data', feed).resume();
    });
  }

  private remember(line: string): void {
    if (line === '' || line === this.history[0]) return;
    this.history.unshift(line);
    saveToHistory(line);
  }
}
