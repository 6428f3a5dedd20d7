import websocket from '@fastify/websocket';
import Fastify, { type FastifyInstance, type FastifyReply } from 'fastify';
import type { Log } from '../log.js';
import type { Service } from '../service/service.js';
import { READ_ONLY } from '../statements/script-runner.js';
import { WeirError } from '../weir-error.js';
import { type AccessRules, BEARER_PROTOCOL, checkOrigin, checkToken } from './access.js';
import { backupRoute } from './backup-route.js';
import { keepWaiting, limitBodiesInFlight } from './bodies.js';
import { clusterRoute } from './cluster-route.js';
import { consoleRoutes, wantsPage } from './console-routes.js';
import { errorReply, MAX_BODY_BYTES } from './errors.js';
import { operationRoutes } from './operation-routes.js';
import { queryRoutes } from './query-routes.js';
import { statementRoutes } from './statement-routes.js';
import { streamRoutes } from './stream-routes.js';
import { subscribeRoute } from './subscribe-route.js';

export interface AppOptions extends AccessRules {
  readonly allowFiles?: string;
  readonly allowWrites?: string;
}

/** These say nothing but that the server is up, so they need no token. Nor does the console's page, which asks for it. */
const OPEN = ['/healthz', '/readyz', '/assets/:file'];

export async function createApp(service: Service, options: AppOptions): Promise<FastifyInstance> {
  const app = await createBareApp(service.log, options);
  statementRoutes(app, service, { allowed: options.allowFiles, writable: options.allowWrites }, options);
  queryRoutes(app, service);
  streamRoutes(app, service);
  clusterRoute(app, service);
  backupRoute(app, service);
  operationRoutes(app, service, subscribeRoute(app, service));
  return app;
}

/** With its checks of who is asking, and the routes that need no service. */
export async function createBareApp(log: Log, options: AppOptions): Promise<FastifyInstance> {
  const sendError = (error: unknown, reply: FastifyReply): void => {
    const { status, ...body } = errorReply(error, log);
    if (status === 401) reply.header('www-authenticate', 'Bearer');
    if (status === 507) log.error({ code: body.error.code }, body.error.message);
    reply.code(status).send(body);
  };
  const app = Fastify({
    bodyLimit: MAX_BODY_BYTES,
    forceCloseConnections: true,
    routerOptions: { maxParamLength: 2000, ignoreTrailingSlash: true },
    frameworkErrors: (error, _request, reply) => sendError(error, reply as FastifyReply),
  });
  await app.register(websocket, {
    // Subscribers have nothing to say, so what they send is kept small.
    options: {
      maxPayload: 4096,
      handleProtocols: (offered) => [...offered].find((protocol) => protocol.startsWith(BEARER_PROTOCOL)) ?? false,
    },
    errorHandler: (_error, socket) => socket.terminate(),
  });
  if (options.allowOrigins?.length)
    await app.register(import('@fastify/cors'), {
      origin: [...options.allowOrigins],
      methods: ['GET', 'POST', 'PATCH', 'DELETE'],
    });
  app.removeAllContentTypeParsers();
  app.addContentTypeParser('*', { parseAs: 'buffer' }, (_request, body, done) => done(null, body));
  app.addHook('onRequest', async ({ headers, method, routeOptions: { url = '' } }) => {
    checkOrigin(headers, options);
    const isOpen = OPEN.includes(url) || (url === '/' && wantsPage(headers.accept));
    if (isOpen || checkToken(headers, options) === 'write') return;
    // That route looks at each statement itself.
    if (!['GET', 'HEAD'].includes(method) && url !== '/v1/sql')
      throw new WeirError(403, 'forbidden', READ_ONLY, 'Use the token in WEIR_TOKEN.');
  });
  app.addHook('onRequest', limitBodiesInFlight());
  app.addHook('onRequest', keepWaiting);
  app.setErrorHandler((error, _request, reply) => sendError(error, reply));
  app.setNotFoundHandler(async ({ method, url }) => {
    throw new WeirError(
      404,
      'not_found',
      `There is no route ${method} ${url.split('?')[0].slice(0, 200)}.`,
      'GET / shows where to start.',
    );
  });

  consoleRoutes(app);
  app.get('/healthz', async () => ({ status: 'ok' }));
  app.get('/openapi.json', async () => (await import('./openapi.js')).OPENAPI);
  return app;
}
