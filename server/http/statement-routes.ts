import type { FastifyInstance } from 'fastify';
import { z } from 'zod';
import type { FileAccess } from '../catalog/source-checks.js';
import { settingsFrom } from '../service/options.js';
import type { Service } from '../service/service.js';
import { ScriptRunner } from '../statements/script-runner.js';
import { Session } from '../statements/session.js';
import { type AccessRules, checkToken } from './access.js';
import { jsonBody, sendPieces } from './bodies.js';

export const sqlRequest = z.strictObject({ sql: z.string(), options: z.record(z.string(), z.unknown()).optional() });

export function statementRoutes(app: FastifyInstance, service: Service, files: FileAccess, rules: AccessRules): void {
  const runner = new ScriptRunner(service);
  app.post('/v1/sql', async (request, reply) => {
    const { sql, options } = jsonBody(request, sqlRequest, '{"sql": "SHOW STREAMS"}');
    const session = new Session(service, files, settingsFrom(options));
    const abandoned = new AbortController();
    reply.raw.once('close', () => abandoned.abort());
    const results = await runner.run(sql, session, checkToken(request.headers, rules) === 'write', abandoned.signal);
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
