/** A node's own routes. It checks who is asking, and passes the request on to the coordinator. */
import { request as httpRequest, type IncomingMessage, type OutgoingHttpHeaders } from 'node:http';
import type { Socket } from 'node:net';
import { text } from 'node:stream/consumers';
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify';
import { WebSocket } from 'ws';
import { checkToken } from '../http/access.js';
import { type AppOptions, createBareApp } from '../http/app.js';
import { rawBody } from '../http/bodies.js';
import { leadChanged } from '../weir-error.js';
import type { ClusterNode } from './node.js';

/** No token, and nothing else that the coordinator has no use for, goes into Kafka. */
const PASSED_ON = ['content-type', 'idempotency-key'];
const PASSED_BACK = ['content-type', 'location', 'retry-after'];
/** The coordinator is not read from while this much is unsent. */
const MOST_BUFFERED = 1024 * 1024;
const RESTARTING = 1012;

export interface Passed {
  readonly method: string;
  readonly path: string;
  readonly role: 'read' | 'write';
  readonly headers?: OutgoingHttpHeaders;
  readonly body?: Buffer | string;
  readonly signal?: AbortSignal;
}

export async function askCoordinator(
  node: ClusterNode,
  { method, path, role, headers, body, signal }: Passed,
): Promise<IncomingMessage> {
  const { tunnels } = await node.whenSeated();
  const all = { ...headers, host: 'localhost', authorization: `Bearer ${role}` };
  return new Promise((resolve, reject) => {
    httpRequest({ method, path, headers: all, signal, createConnection: () => tunnels.open() }, resolve)
      .on('error', () => reject(leadChanged()))
      .end(body);
  });
}

export async function createFront(node: ClusterNode, options: AppOptions): Promise<FastifyInstance> {
  const app = await createBareApp(node.log, options);
  const passOn = async (request: FastifyRequest, reply: FastifyReply): Promise<FastifyReply> => {
    const abandoned = new AbortController();
    reply.raw.once('close', () => abandoned.abort());
    const answer = await askCoordinator(node, {
      method: request.method,
      path: request.url,
      role: request.routeOptions.url === '/readyz' ? 'read' : checkToken(request.headers, options),
      headers: only(PASSED_ON, request.headers),
      body: rawBody(request),
      signal: abandoned.signal,
    });
    return reply
      .code(answer.statusCode ?? 500)
      .headers(only(PASSED_BACK, answer.headers))
      .send(answer);
  };

  app.route({ method: ['GET', 'POST', 'PATCH', 'DELETE'], url: '/v1/*', handler: passOn });
  app.post('/v1/sql', passOn);
  app.get('/readyz', (request, reply) => node.whenSeated(0).then(() => passOn(request, reply)));
  app.route({
    method: 'GET',
    url: '/v1/queries/:id/subscribe',
    handler: passOn,
    wsHandler: (socket, { url }) => relay(node, socket, url),
  });
  app.get('/metrics', async (_request, reply) => {
    const { nodeMetricsOf } = await import('../http/metrics.js');
    const isCoordinator = node.current?.isCoordinator === true;
    const registry = nodeMetricsOf({
      nodes: node.current?.view.seats.length ?? 0,
      isCoordinator,
      sentBytes: node.sentBytes,
    });
    const ofService = isCoordinator
      ? await text(await askCoordinator(node, { method: 'GET', path: '/metrics', role: 'read' }))
      : '';
    return reply.type(registry.contentType).send(ofService + (await registry.metrics()));
  });
  return app;
}

function only(names: readonly string[], headers: IncomingMessage['headers']): OutgoingHttpHeaders {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => names.includes(name)));
}

async function relay(node: ClusterNode, socket: WebSocket, path: string): Promise<void> {
  const interrupt = (): void => {
    socket.send(JSON.stringify({ type: 'error', code: 'shutting_down', message: leadChanged().message }));
    socket.close(RESTARTING);
  };
  const membership = await node.whenSeated().catch(interrupt);
  if (!membership || socket.readyState !== socket.OPEN) return;
  const source = new WebSocket(`ws://localhost${path}`, {
    createConnection: () => membership.tunnels.open() as Socket,
    headers: { authorization: 'Bearer read' },
    perMessageDeflate: false,
    maxPayload: 0,
  });
  source.on('message', (frame) => {
    socket.send(frame, { binary: false }, () => socket.bufferedAmount < MOST_BUFFERED && source.resume());
    if (socket.bufferedAmount >= MOST_BUFFERED) source.pause();
  });
  source.on('error', () => undefined);
  // The codes 1005 and 1006 stand for a connection that ended without a word.
  source.on('close', (code) => (code === 1005 || code === 1006 ? interrupt() : socket.close(code)));
  socket.on('close', () => source.terminate());
}
