/** `weir apply`. */
import { Client } from '../client/client.js';
import { WeirError } from '../client/error.js';
import type { ApplyOptions, ObjectChange } from '../client/types.js';
import { printable } from '../results/printers.js';
import { describeProblem } from '../shell/statements.js';
import type { Script } from './scripts.js';

const PROGRESS_MILLIS = 5000;

/** In a dry run, and afterwards. */
const WORDS: Record<ObjectChange['action'], readonly [string, string]> = {
  create: ['create', 'created'],
  keep: ['keep', 'kept'],
  alter: ['alter', 'altered'],
  replace: ['replace from state', 'replaced from state'],
  rebuild: ['rebuild from sources', 'rebuilt from sources'],
  drop: ['drop', 'dropped'],
  refuse: ['CANNOT CHANGE', 'CANNOT CHANGE'],
};

/** Gives the exit code. */
export async function apply(
  { name, text }: Script,
  url: string,
  token: string | undefined,
  options: ApplyOptions,
): Promise<number> {
  const client = new Client({ url, token });
  const timer = setInterval(() => void showProgress(client), PROGRESS_MILLIS);
  try {
    const { changes, warnings } = await client.apply(text, options);
    for (const line of tableOf(changes, options.dryRun === true)) console.log(printable(line));
    for (const warning of warnings) console.error(`Warning: ${printable(warning)}`);
    const problems = new Map(changes.flatMap(({ error }) => (error ? [[error.message, error]] : [])));
    for (const problem of problems.values()) console.error(`${name}: ${describeProblem(new WeirError(problem), text)}`);
    if (options.dryRun) console.log('This was a dry run, so nothing was changed.');
    return problems.size > 0 ? 1 : 0;
  } catch (error) {
    if (!(error instanceof WeirError)) throw error;
    console.error(`${name}: ${describeProblem(error, text)}`);
    return 1;
  } finally {
    clearInterval(timer);
  }
}

function tableOf(changes: readonly ObjectChange[], isDryRun: boolean): string[] {
  const rows = changes.map(({ name, kind, action, detail, error }) => [
    WORDS[action][Number(!isDryRun)],
    `${kind} ${name}`,
    (!error && detail) || '',
  ]);
  const [first, second] = [0, 1].map((column) => Math.max(...rows.map((row) => row[column].length)));
  return rows.map(([action, object, detail]) =>
    `${action.padEnd(first)}  ${object.padEnd(second)}  ${detail}`.trimEnd(),
  );
}

async function showProgress(client: Client): Promise<void> {
  for (const { name, replacement } of await client.queries().catch(() => [])) {
    if (!replacement) continue;
    const { message, rows, lag } = replacement;
    const counts = `${rows.toLocaleString('en-US')} rows read${lag ? `, ${lag.toLocaleString('en-US')} to go` : ''}`;
    console.error(printable(`${name}: ${message} (${counts})`));
  }
}
