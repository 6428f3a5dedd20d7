import type { FastifyInstance, FastifyRequest } from 'fastify';
import { z } from 'zod';
import { SqlError } from '../../planner/sql/sql-error.js';
import { parseScript } from '../../planner/sql/statements.js';
import { suggest } from '../../planner/sql/suggest.js';
import { requireCaughtUp } from '../reads/freshness.js';
import { describeColumns, withRows } from '../results/row-encoder.js';
import { failureOfEntry, type QueryEntry, rejectsOf } from '../service/entries.js';
import { startOf } from '../service/history-status.js';
import { settingsFrom } from '../service/options.js';
import { statusOf } from '../service/query-status.js';
import type { Service } from '../service/service.js';
import { changeQuery } from '../statements/change-query.js';
import { Session } from '../statements/session.js';
import { locatingErrors, WeirError } from '../weir-error.js';
import { jsonBody, sendPieces } from './bodies.js';
import { sqlRequest } from './statement-routes.js';

export const queryRequest = sqlRequest.extend({
  name: z.string().min(1).max(200).optional(),
  temporary: z.boolean().optional(),
});

export const changeRequest = z.strictObject({ options: sqlRequest.shape.options.unwrap() });

/** The answer to a change waits this long for it to begin. */
const CHANGE_MILLIS = 2000;

export function findQuery({ catalog }: Service, request: FastifyRequest): QueryEntry {
  const { id } = request.params as { id: string };
  const entry = catalog.get(id);
  if (entry?.kind === 'query') return entry;
  const otherwise = entry
    ? `That is a ${entry.source.kind}. Start a query on it with POST /v1/queries.`
    : 'GET /v1/queries lists them.';
  throw new WeirError(
    404,
    'not_found',
    `There is no query "${id}".`,
    suggest(id, entry ? [] : catalog.queries.map(({ name }) => name), otherwise),
  );
}

export function queryRoutes(app: FastifyInstance, service: Service): void {
  app.post('/v1/queries', async (request, reply) => {
    const body = jsonBody(request, queryRequest, '{"sql": "SELECT * FROM clicks"}');
    const entry = await locatingErrors(body.sql, () => start(service, body));
    const { id, name, result } = entry;
    const { kind, columns } = result.plan;
    return reply
      .code(201)
      .header('location', `/v1/queries/${id}`)
      .send({ id, name, kind, columns: describeColumns(columns), ...startOf(service, entry) });
  });

  app.get('/v1/queries', () => Promise.all(service.catalog.queries.map((entry) => statusOf(service, entry))));

  app.get('/v1/queries/:id', (request) => statusOf(service, findQuery(service, request)));

  app.get('/v1/queries/:id/result', async (request, reply) => {
    const entry = findQuery(service, request);
    const { result } = entry;
    await requireCaughtUp(result);
    const failure = failureOfEntry(entry) ?? result.failure;
    if (failure)
      throw new WeirError(
        409,
        failure.code,
        `The query has failed. ${failure.message}`,
        failure.code === 'parent_failed' ? 'Mend that query first.' : 'Delete it, and start it again.',
      );
    return sendPieces(reply, withRows({ time: result.time }, result.encoder, result.snapshot()));
  });

  app.get('/v1/queries/:id/rejects', (request) => rejectsOf(service.catalog, findQuery(service, request)));

  app.post('/v1/queries/:id/skip', async (request) => {
    const entry = findQuery(service, request);
    if (entry.sink?.skip()) return statusOf(service, entry);
    const message = `${entry.name} is not a sink that waits at a row which it cannot write.`;
    throw new WeirError(409, 'nothing_to_skip', message, 'Its status says what it waits for.');
  });

  app.patch('/v1/queries/:id', async (request) => {
    await findQuery(service, request).result.restored;
    const { options } = jsonBody(request, changeRequest, '{"options": {"parallelism": 4}}');
    const entry = findQuery(service, request);
    await changeQuery(service, entry, options);
    const adapter = entry.member?.adapter;
    const deadline = Date.now() + CHANGE_MILLIS;
    while (adapter?.hasObeyed === false && Date.now() < deadline) await adapter.changed.wait(deadline - Date.now());
    return statusOf(service, entry);
  });

  app.delete('/v1/queries/:id', (request) =>
    service.turns.take(async () => {
      const entry = findQuery(service, request);
      const dependents = service.catalog.dependentsOf(entry);
      if (dependents.length > 0)
        throw new WeirError(409, 'in_use', `${entry.name} is read by ${dependents.join(', ')}.`, 'Delete those first.');
      await service.drop(entry);
      return { id: entry.id, name: entry.name, status: 'deleted' };
    }),
  );
}

/** The text is one query, which SET statements may precede. */
async function start(
  service: Service,
  { sql, name, options, temporary }: z.infer<typeof queryRequest>,
): Promise<QueryEntry> {
  const session = new Session(service, { allowed: undefined }, settingsFrom(options));
  const statements = parseScript(sql);
  const last = statements.pop();
  const refuse = (at: number): SqlError =>
    new SqlError('invalid_query', 'This route takes one SELECT.', at, 'Send other statements to POST /v1/sql.');
  for (const statement of statements) {
    if (statement.kind !== 'set') throw refuse(statement.at);
    await session.run(statement);
  }
  if (last?.kind !== 'select' && last?.kind !== 'createView') throw refuse(last?.at ?? 0);
  if (last.kind === 'createView' && last.orReplace) {
    await session.run(last);
    return service.catalog.get(last.name.text) as QueryEntry;
  }
  const chosen = last.kind === 'createView' ? last.name.text : name;
  if (name !== undefined && temporary)
    throw new WeirError(400, 'invalid_request', 'A temporary query has no name.', 'Leave out one of the two.');
  return service.turns.take(async () => {
    if (chosen !== undefined && service.catalog.get(chosen)) {
      const message = `There is already something called "${chosen}".`;
      throw new WeirError(409, 'already_exists', message, 'Choose another name, or delete that first.');
    }
    const { text, query } = last;
    return service.addQuery({
      sql: text,
      query,
      name: chosen,
      settings: session.settings,
      temporary: temporary && chosen === undefined,
    });
  });
}
