import type { FastifyInstance, FastifyRequest } from 'fastify';
import type { WebSocket } from 'ws';
import { PERIOD_HINT, periodFromText } from '../../planner/logical/options.js';
import { failureOfEntry } from '../service/entries.js';
import type { Service } from '../service/service.js';
import { timeFrom } from '../statements/writes.js';
import { WeirError } from '../weir-error.js';
import { errorReply } from './errors.js';
import { findQuery } from './query-routes.js';
import { Subscription } from './subscription.js';

const MAX_SUBSCRIBERS = 10_000;

/** Gives a way to count the subscribers. */
export function subscribeRoute(app: FastifyInstance, service: Service): () => number {
  let subscribers = 0;

  async function serve(socket: WebSocket, request: FastifyRequest): Promise<void> {
    subscribers++;
    try {
      if (subscribers > MAX_SUBSCRIBERS)
        throw new WeirError(429, 'limit_exceeded', `A server has at most ${MAX_SUBSCRIBERS} subscribers.`);
      const [entry, after, every] = [findQuery(service, request), resumeTime(request), periodOf(request)];
      const { result } = entry;
      result.subscribers++;
      const subscription = new Subscription(socket, result, () => failureOfEntry(entry) ?? result.failure, every);
      await subscription.run(after).finally(() => {
        if (--result.subscribers === 0) result.frames.forget();
        result.lastWatched = Date.now();
      });
    } catch (error) {
      // A browser cannot read the body of a refused upgrade, so the refusal is a frame.
      socket.send(JSON.stringify({ type: 'error', ...errorReply(error, service.log).error }));
      socket.close(1008);
    } finally {
      subscribers--;
    }
  }

  app.route({
    method: 'GET',
    url: '/v1/queries/:id/subscribe',
    wsHandler: serve,
    handler: async (request) => {
      findQuery(service, request);
      throw new WeirError(
        426,
        'upgrade_required',
        'This route is a WebSocket.',
        'Connect with a WebSocket client, or GET …/result for the current rows.',
      );
    },
  });
  return () => subscribers;
}

function resumeTime(request: FastifyRequest): number | undefined {
  const { after } = request.query as { after?: string };
  if (after === undefined || after === 'null') return undefined;
  return after === 'start' ? -Infinity : timeFrom(after, 'after');
}

function periodOf(request: FastifyRequest): number | undefined {
  const { every } = request.query as { every?: unknown };
  const millis = every === undefined ? undefined : periodFromText(String(every));
  if (every === undefined || millis) return millis;
  throw new WeirError(
    400,
    'invalid_request',
    `Weir cannot use '${String(every).slice(0, 200)}' for every.`,
    PERIOD_HINT,
  );
}
