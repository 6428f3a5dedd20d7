/** Serves what `scripts/build-web.js` has built. */
import { readFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import type { FastifyInstance, FastifyReply } from 'fastify';

const DIRECTORY = join(dirname(createRequire(import.meta.url).resolve('#package')), 'dist', 'web');

const TYPES = new Map([
  ['console.html', 'text/html'],
  ['console.js', 'text/javascript'],
  ['console.css', 'text/css'],
  ['icon.svg', 'image/svg+xml'],
  ['client.js', 'text/javascript'],
  ['licences.txt', 'text/plain'],
]);

/** The page can reach nothing but this server. CodeMirror writes its styles into the page. */
const POLICY =
  "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

async function sendFile(reply: FastifyReply, name: string): Promise<FastifyReply> {
  return reply
    .type(`${TYPES.get(name)}; charset=utf-8`)
    .headers({ 'content-security-policy': POLICY, 'x-content-type-options': 'nosniff', 'cache-control': 'no-cache' })
    .send(await readFile(join(DIRECTORY, name)));
}

export function wantsPage(accept = ''): boolean {
  return accept.includes('text/html');
}

export function consoleRoutes(app: FastifyInstance): void {
  app.get('/', async ({ headers }, reply) => {
    if (wantsPage(headers.accept)) return sendFile(reply, 'console.html');
    return {
      name: 'weir',
      console: 'GET / in a browser',
      statements: 'POST /v1/sql',
      queries: 'GET /v1/queries',
      streams: 'GET /v1/streams',
      reference: 'GET /openapi.json',
    };
  });

  app.get('/assets/:file', async (request, reply) => {
    const { file } = request.params as { file: string };
    return TYPES.has(file) ? sendFile(reply, file) : reply.callNotFound();
  });
}
