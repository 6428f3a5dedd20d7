import type { FastifyInstance } from 'fastify';
import { z } from 'zod';
import { SqlError } from '../../planner/sql/sql-error.js';
import { parseScript } from '../../planner/sql/statements.js';
import type { Statement } from '../../planner/sql/syntax.js';
import type { FileAccess } from '../catalog/source-checks.js';
import { newBudget, readOnce } from '../queries/one-off.js';
import { describeColumns, RowEncoder } from '../queries/row-encoder.js';
import type { Service } from '../service.js';
import { settingsFrom } from '../statements/options.js';
import { Session } from '../statements/session.js';
import { locatingErrors, WeirError } from '../weir-error.js';
import { type AccessRules, checkToken, READ_ONLY } from './access.js';
import { jsonBody, sendPieces, withRows } from './bodies.js';

const MAX_STATEMENTS = 10_000;
const MAX_ONE_OFFS = 256;
const READING: readonly Statement['kind'][] = ['select', 'show', 'describe', 'explain', 'set'];

export const sqlRequest = z.strictObject({ sql: z.string(), options: z.record(z.string(), z.unknown()).optional() });

export function statementRoutes(app: FastifyInstance, service: Service, files: FileAccess, rules: AccessRules): void {
  let reading = 0;
  app.post('/v1/sql', async (request, reply) => {
    const { sql, options } = jsonBody(request, sqlRequest, '{"sql": "SHOW STREAMS"}');
    const session = new Session(service, files, settingsFrom(options));
    const abandoned = new AbortController();
    reply.raw.once('close', () => abandoned.abort());
    const results: Iterable<string>[] = [];
    const budget = newBudget();
    await locatingErrors(sql, async () => {
      const statements = parseScript(sql);
      if (statements.length === 0)
        throw new WeirError(400, 'invalid_request', 'sql has no statement.', 'Try SHOW STREAMS.');
      if (statements.length > MAX_STATEMENTS)
        throw new WeirError(
          413,
          'limit_exceeded',
          `A request has at most ${MAX_STATEMENTS} statements.`,
          'One INSERT can have many rows.',
        );
      const writing =
        checkToken(request.headers, rules) === 'read' && statements.find(({ kind }) => !READING.includes(kind));
      if (writing)
        throw new SqlError('forbidden', READ_ONLY, writing.at, 'It allows SELECT, SHOW, DESCRIBE and EXPLAIN.');
      for (const statement of statements) {
        if (statement.kind !== 'select') {
          results.push([JSON.stringify(await session.run(statement))]);
          continue;
        }
        const { plan } = service.plan(statement.query, session.settings);
        if (reading >= MAX_ONE_OFFS)
          throw new WeirError(
            429,
            'limit_exceeded',
            `A server answers at most ${MAX_ONE_OFFS} SELECTs at once.`,
            'Try again shortly, or start a query and read its result.',
          );
        reading++;
        const { rows, ...about } = await readOnce(service, plan, budget, abandoned.signal).finally(() => reading--);
        results.push(
          withRows({ columns: describeColumns(plan.columns), ...about }, new RowEncoder(plan.columns), rows),
        );
      }
    });
    return sendPieces(reply, listOf(results));
  });
}

function* listOf(results: readonly Iterable<string>[]): Generator<string> {
  for (const [index, pieces] of results.entries()) {
    yield index === 0 ? '{"results":[' : ',';
    yield* pieces;
  }
  yield ']}';
}
