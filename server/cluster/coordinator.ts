/** What the coordinator does beside a node's own work: it is the cluster's one service, with every node's workers for its pool. */
import type { Duplex } from 'node:stream';
import type { FastifyInstance } from 'fastify';
import type { SeatWorkers } from '../../runtime/cluster/seat-workers.js';
import { addressesOf, type View } from '../../runtime/cluster/seats.js';
import { createApp } from '../http/app.js';
import { rawBody } from '../http/bodies.js';
import type { ClusterNodeInfo, ServiceOptions } from '../service/options.js';
import { Service } from '../service/service.js';
import { runStartupScript } from '../statements/startup-script.js';
import type { Store } from '../storage/store.js';
import { Turns } from '../turns.js';

/** Its routes have no port. The node that a request comes to checks the real tokens, and passes on one of these. */
const ROLES = { host: '127.0.0.1', allowHosts: [], token: 'write', readToken: 'read' };

/** For nodes alone, which pass on nothing but what is under /v1. */
export const [RUN_SCRIPT, CHECKPOINT_ALL] = ['/nodes/script', '/nodes/checkpoint'];

export class Coordinator {
  private readonly spreading = new Turns();

  private constructor(
    readonly service: Service,
    private readonly app: FastifyInstance,
  ) {}

  static async open(
    settings: Omit<ServiceOptions, 'store'>,
    name: string,
    store: Store,
    workers: SeatWorkers,
    view: () => View,
  ): Promise<Coordinator> {
    const service = await Service.open({
      ...settings,
      store,
      cluster: { name, nodes: () => nodesIn(view()) },
      createPool: (_, listener) => Object.assign(workers, { listener }),
    });
    const app = await createApp(service, ROLES);
    const scripts = new Turns();
    app.post(RUN_SCRIPT, async (request) => ({
      warnings: await scripts.take(() => runStartupScript(service, rawBody(request).toString(), '.')),
    }));
    app.post(CHECKPOINT_ALL, () => service.checkpointAll().then(() => ({})));
    await app.ready();
    return new Coordinator(service, app);
  }

  accept(connection: Duplex): void {
    this.app.server.emit('connection', connection);
  }

  /** Moves tasks to the nodes that have come, a query at a time. */
  spread(): void {
    const { service } = this;
    void this.spreading.take(async () => {
      for (const { supervisor } of service.sharer.graphs.all) await supervisor.spread();
    });
  }

  async close(): Promise<void> {
    await Promise.all([this.service.close(), this.app.close()]);
  }
}

function nodesIn({ seats, nodes = [] }: View): ClusterNodeInfo[] {
  return nodes.map(({ id, host, memoryLimit }, at) => ({ id, host, memoryLimit, workers: addressesOf(seats[at]) }));
}
