import { hostname } from 'node:os';
import type { FastifyInstance } from 'fastify';
import type { ClusterStatus, NodeStatus } from '../client/types.js';
import type { Service } from '../service/service.js';

/** A lone server shows as a cluster without a name. */
export function clusterRoute(app: FastifyInstance, service: Service): void {
  app.get('/v1/cluster', async (): Promise<ClusterStatus> => {
    const { cluster } = service.options;
    const tasks = await tasksByWorker(service);
    const nodes = cluster?.nodes() ?? [{ id: 'local', host: hostname(), workers: service.engine.roster }];
    return {
      name: cluster?.name ?? null,
      nodes: nodes.map(({ id, host, workers }, at) => ({
        id,
        host,
        coordinates: at === 0,
        workers: workers.length,
        tasks: workers
          .flatMap((worker) => tasks.get(worker) ?? [])
          .sort((a, b) => a.query.localeCompare(b.query) || a.component - b.component || a.task - b.task),
      })),
    };
  });
}

async function tasksByWorker({ sharer }: Service): Promise<Map<number, NodeStatus['tasks'][number][]>> {
  const byWorker = new Map<number, NodeStatus['tasks'][number][]>();
  const running = sharer.graphs.all.filter(({ supervisor }) => !supervisor.isOver);
  for (const { names, workers } of await Promise.all(
    running.map(async (each) => ({ names: each.names, workers: await each.supervisor.stats() })),
  )) {
    const about = { query: names[0], sharedWith: names.length - 1 };
    for (const { worker, tasks } of names.length > 0 ? workers : []) {
      const own = byWorker.get(worker) ?? [];
      byWorker.set(worker, own);
      for (const { component, task, rowsIn, rowsStored, stateBytes } of tasks)
        own.push({ ...about, component, task, rowsIn, rowsStored, stateBytes });
    }
  }
  return byWorker;
}
