/** Runs the statements of one request. Each SELECT among them is read once. */
import { SqlError } from '../../planner/sql/sql-error.js';
import { parseScript } from '../../planner/sql/statements.js';
import type { Statement } from '../../planner/sql/syntax.js';
import { answer } from '../reads/live-read.js';
import { describeColumns, RowEncoder, withRows } from '../results/row-encoder.js';
import { newBudget } from '../runs/one-off.js';
import type { Service } from '../service/service.js';
import { locatingErrors, WeirError } from '../weir-error.js';
import type { Session } from './session.js';

export const READ_ONLY = 'This token can only read.';

const MAX_STATEMENTS = 10_000;
const MAX_ONE_OFFS = 256;
const READING: readonly Statement['kind'][] = [
  'select',
  'show',
  'showCreate',
  'showStatistics',
  'describe',
  'explain',
  'set',
];

export class ScriptRunner {
  private reading = 0;

  constructor(private readonly service: Service) {}

  /** Gives the JSON of each result, in pieces. If a statement fails, `results` has those before it. */
  run(
    sql: string,
    session: Session,
    mayWrite: boolean,
    signal: AbortSignal,
    results: Iterable<string>[] = [],
  ): Promise<Iterable<string>[]> {
    const { service } = this;
    return locatingErrors(sql, async () => {
      const budget = newBudget();
      for await (const statement of session.each(checked(parseScript(sql), mayWrite))) {
        if (statement.kind === 'transaction') {
          for (const result of await session.transact(statement)) results.push([JSON.stringify(result)]);
          continue;
        }
        if (statement.kind !== 'select') {
          const run = (): Promise<unknown> => session.run(statement, signal);
          results.push([
            JSON.stringify(await (statement.kind === 'explain' && statement.analyze ? this.limited(run) : run())),
          ]);
          continue;
        }
        const { rows, columns, ...about } = await this.limited(() =>
          answer(service, statement.query, session.settings, budget, signal),
        );
        results.push(withRows({ columns: describeColumns(columns), ...about }, new RowEncoder(columns), rows));
      }
      return results;
    });
  }

  private limited<Result>(read: () => Promise<Result>): Promise<Result> {
    if (this.reading >= MAX_ONE_OFFS) {
      const hint = 'Try again shortly, or start a query and read its result.';
      throw new WeirError(429, 'limit_exceeded', `A server answers at most ${MAX_ONE_OFFS} SELECTs at once.`, hint);
    }
    this.reading++;
    return read().finally(() => this.reading--);
  }
}

function checked(statements: readonly Statement[], mayWrite: boolean): readonly Statement[] {
  if (statements.length === 0)
    throw new WeirError(400, 'invalid_request', 'sql has no statement.', 'Try SHOW STREAMS.');
  if (statements.length > MAX_STATEMENTS) {
    const message = `A request has at most ${MAX_STATEMENTS} statements.`;
    throw new WeirError(413, 'limit_exceeded', message, 'One INSERT can have many rows.');
  }
  const writing = !mayWrite && statements.find(({ kind }) => !READING.includes(kind));
  if (writing) throw new SqlError('forbidden', READ_ONLY, writing.at, 'It allows SELECT, SHOW, DESCRIBE and EXPLAIN.');
  return statements;
}
