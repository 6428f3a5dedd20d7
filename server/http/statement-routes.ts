import type { FastifyInstance } from 'fastify';
import { z } from 'zod';
import type { FileAccess } from '../catalog/source-checks.js';
import { settingsFrom } from '../service/options.js';
import type { Service } from '../service/service.js';
import { applyScript } from '../statements/apply.js';
import { ScriptRunner } from '../statements/script-runner.js';
import { Session } from '../statements/session.js';
import { type AccessRules, checkToken } from './access.js';
import { jsonBody, sendPieces } from './bodies.js';
import { errorReply } from './errors.js';

export const sqlRequest = z.strictObject({ sql: z.string(), options: z.record(z.string(), z.unknown()).optional() });

export const applyRequest = z.strictObject({
  sql: z.string(),
  dryRun: z.boolean().optional(),
  prune: z.boolean().optional(),
});

export function statementRoutes(app: FastifyInstance, service: Service, files: FileAccess, rules: AccessRules): void {
  const runner = new ScriptRunner(service);
  app.post('/v1/sql', async (request, reply) => {
    const { sql, options } = jsonBody(request, sqlRequest, '{"sql": "SHOW STREAMS"}');
    const session = new Session(service, files, settingsFrom(options));
    const abandoned = new AbortController();
    reply.raw.once('close', () => abandoned.abort());
    const results: Iterable<string>[] = [];
    try {
      await runner.run(sql, session, checkToken(request.headers, rules) === 'write', abandoned.signal, results);
    } catch (thrown) {
      if (results.length === 0) throw thrown;
      const { status, error } = errorReply(thrown, service.log);
      return sendPieces(reply.code(status), listOf(results, `"error":${JSON.stringify(error)},`));
    }
    return sendPieces(reply, listOf(results));
  });

  app.post('/v1/apply', (request) => {
    const { sql, ...options } = jsonBody(request, applyRequest, '{"sql": "CREATE VIEW …", "dryRun": true}');
    return applyScript(service, sql, { ...options, files });
  });
}

function* listOf(results: readonly Iterable<string>[], first = ''): Generator<string> {
  for (const [index, pieces] of results.entries()) {
    yield index === 0 ? `{${first}"results":[` : ',';
    yield* pieces;
  }
  yield ']}';
}
