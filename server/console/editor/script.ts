/** Runs and checks the editor's text. */
import { keepOnly, type Span, splitScript } from '../../../planner/sql/split.js';
import { SqlError } from '../../../planner/sql/sql-error.js';
import type { Client } from '../../client/client.js';
import { type Problem, WeirError } from '../../client/error.js';
import type { RemoteQuery } from '../../client/remote-query.js';
import type { StatementResult } from '../../client/types.js';

export interface Outcome {
  readonly results: readonly StatementResult[];
  readonly query?: RemoteQuery;
  /** Whether the query is there only for this page. */
  readonly isTemporary?: boolean;
  readonly problem?: Problem;
}

function problemOf(error: unknown, text: string): Problem {
  if (error instanceof SqlError) return error.locate(text);
  if (error instanceof WeirError) return error;
  throw error;
}

/** A query at the end is started, with what SET has set before it. */
export async function runScript(client: Client, text: string): Promise<Outcome> {
  let results: StatementResult[] = [];
  try {
    const spans = splitScript(text);
    const last = spans.at(-1)?.kind === 'query' ? spans.pop() : undefined;
    if (spans.length > 0 || !last) results = await client.sql(keepOnly(text, spans));
    const started = results.at(-1)?.id;
    if (!last) return { results, query: started ? await client.attach(started) : undefined };
    const sql = keepOnly(text, [...spans.filter(({ kind }) => kind === 'set'), last]);
    const query = await client.query(sql).catch((error: WeirError) => {
      if (error.code !== 'forbidden') throw error;
    });
    if (query) return { results, query, isTemporary: true };
    const message = 'This token cannot start a query, so here is its result as of now.';
    return { results: [...results, { message }, ...(await client.sql(sql)).slice(-1)] };
  } catch (error) {
    return { results, problem: problemOf(error, text) };
  }
}

/** What is wrong with a lone query, found without running it. */
export async function checkScript(client: Client, text: string): Promise<Problem | undefined> {
  try {
    const spans: Span[] = splitScript(text);
    if (spans.length === 1 && spans[0].kind === 'query') await client.sql(`EXPLAIN\n${text}`);
    return undefined;
  } catch (error) {
    const { code, message, hint, line, column } = problemOf(error, text);
    return line === undefined
      ? undefined
      : { code, message, hint, column, line: error instanceof SqlError ? line : line - 1 };
  }
}
