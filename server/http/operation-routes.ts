import type { FastifyInstance } from 'fastify';
import type { Service } from '../service/service.js';
import { WeirError } from '../weir-error.js';

/** The module behind `/metrics` is loaded at its first request, to keep the start short. */
export function operationRoutes(app: FastifyInstance, service: Service, subscribers: () => number): void {
  app.get('/readyz', async () => {
    if (service.isReady) return { status: 'ok' };
    throw new WeirError(
      503,
      'not_ready',
      'The server is restoring its queries, or shutting down.',
      'Try again shortly.',
    );
  });

  app.get('/metrics', async (_request, reply) => {
    const { metricsOf } = await import('./metrics.js');
    const registry = await metricsOf(service, subscribers());
    return reply.type(registry.contentType).send(await registry.metrics());
  });
}
