/** `/metrics`, made afresh from the queries' statuses at each request, so that nothing dropped lingers. */

import { Counter, Gauge, Registry } from 'prom-client';
import { sum } from '../../planner/sum.js';
import { MAX_TIME } from '../../runtime/values/timestamps.js';
import type { Governor } from '../adaptation/governor.js';
import type { SourceEntry } from '../catalog/catalog.js';
import type { QueryStatus } from '../client/types.js';
import { statusOf } from '../service/query-status.js';
import type { Service } from '../service/service.js';

/** A name that ends in `_total` is a counter. Without a value, there is no sample. */
type Metric<Subject> = readonly [name: string, help: string, value: (subject: Subject) => number | undefined];

type Input = QueryStatus['inputs'][number];

const secondsSince = (time: number | null | undefined): number | undefined =>
  time === null || time === undefined || time >= MAX_TIME ? undefined : (Date.now() - time) / 1000;

const tasksOf = ({ plan }: QueryStatus): QueryStatus['plan']['components'][number]['tasks'] =>
  plan.components.flatMap(({ tasks }) => tasks);

const OF_QUERIES: readonly Metric<QueryStatus>[] = [
  [
    'changes_total',
    'Changes that the query has given.',
    ({ plan, sharing, sink }) => sharing?.changes ?? plan.components.at(-1)?.tasks[0].rowsOut ?? sink?.written,
  ],
  ['sharing_queries', 'Other queries that its graph serves.', ({ sharing }) => sharing?.queries ?? 0],
  [
    'watermark_delay_seconds',
    'How far its watermark is behind the wall clock.',
    ({ watermark }) => secondsSince(watermark),
  ],
  [
    'state_bytes',
    'State that its operators hold, in memory and on disk.',
    (query) => sum(tasksOf(query), (task) => task.stateBytes),
  ],
  [
    'spilled_bytes',
    'The part of that which is on disk.',
    (query) => sum(tasksOf(query), (task) => task.spilledBytes ?? 0),
  ],
  ['state_rows', 'Rows that its operators hold.', (query) => sum(tasksOf(query), (task) => task.rowsStored)],
  ['set_aside_rows_total', 'Rows that could not be read or computed.', ({ setAside }) => setAside],
  ['missed_window_rows_total', 'Late rows whose window had closed.', ({ missedWindow }) => missedWindow],
  ['checkpoint_age_seconds', 'Time since its last checkpoint.', ({ checkpoint }) => secondsSince(checkpoint?.time)],
  ['checkpoint_bytes', 'Size of its last checkpoint.', ({ checkpoint }) => checkpoint?.bytes],
  ['checkpoint_written_bytes', 'The part of that which it had to write.', ({ checkpoint }) => checkpoint?.written],
  [
    'checkpoint_failing',
    '1 if its last attempt at a checkpoint failed.',
    ({ checkpoint }) => Number(checkpoint?.problem !== undefined),
  ],
  ['restarts_total', 'Restarts after the death of a worker.', ({ restarts }) => restarts],
  ['migrations_total', 'Changes of plan that have been begun.', ({ adaptations }) => adaptations.at(-1)?.number ?? 0],
  [
    'migration_progress',
    'How far the change of plan that is under way has come, from 0 to 1.',
    ({ adaptations }) => adaptations.find(({ state }) => state === 'waiting' || state === 'running')?.progress,
  ],
  [
    'migration_pause_seconds',
    'The longest pause of the latest change of plan.',
    ({ adaptations }) => (adaptations.length > 0 ? adaptations[adaptations.length - 1].pauseMillis / 1000 : undefined),
  ],
  ['sink_changes_total', 'Changes that the sink has committed.', ({ sink }) => sink?.written],
];

const OF_INPUTS: readonly Metric<Input>[] = [
  ['rows_total', 'Rows that the query has read from the source.', ({ rows }) => rows],
  ['late_rows_total', 'Those of them that were late.', ({ late }) => late],
  ['set_aside_rows_total', 'Records that could not be read.', ({ setAside }) => setAside],
  ['lag_records', 'Records that the query has yet to read.', ({ lag }) => lag],
];

const OF_READERS: readonly Metric<NonNullable<QueryStatus['readers']>[number]>[] = [
  ['held_bytes', 'Changes of the query that are kept for the reader.', ({ heldBytes }) => heldBytes],
];

const OF_STREAMS: readonly Metric<SourceEntry>[] = [
  ['rows_total', 'Rows written to the embedded log.', ({ log }) => log?.entries.head.rows],
  ['stored_bytes', 'Size of the rows that the embedded log holds.', ({ log }) => log?.entries.head.bytes],
  ['set_aside_rows_total', 'Records that could not be read.', ({ rejects }) => rejects.count],
];

const OF_RESOURCES: readonly Metric<Governor>[] = [
  ['expected_state_bytes', 'Memory that the cost model expects the queries to need.', ({ demand }) => demand.bytes],
  ['expected_cores', 'Cores that it expects them to need.', ({ demand }) => demand.cores],
  ['elastic_window_share', 'Where elastic windows stand, from 0 at MIN to 1 at MAX.', ({ quality }) => quality.windows],
];

const OF_SUBSCRIBERS: readonly Metric<number>[] = [['subscribers', 'Open subscriptions.', Number]];

const OF_PROCESS: readonly Metric<NodeJS.Process>[] = [
  ['resident_memory_bytes', 'Resident memory.', ({ memoryUsage }) => memoryUsage.rss()],
  ['cpu_seconds_total', 'CPU time, user and system.', ({ cpuUsage }) => (cpuUsage().user + cpuUsage().system) / 1e6],
];

interface NodeFigures {
  readonly nodes: number;
  readonly isCoordinator: boolean;
  readonly sentBytes: number;
}

const OF_NODE: readonly Metric<NodeFigures>[] = [
  ['nodes', 'The nodes that this one knows of, or 0 while it is not in its cluster.', ({ nodes }) => nodes],
  ['coordinates', '1 on the coordinator.', ({ isCoordinator }) => Number(isCoordinator)],
  ['sent_bytes_total', 'Bytes that it has sent to other nodes.', ({ sentBytes }) => sentBytes],
];

type Add = <Subject>(
  prefix: string,
  metrics: readonly Metric<Subject>[],
  subjects: readonly (readonly [Record<string, string>, Subject])[],
) => void;

function addingTo(registry: Registry): Add {
  return (prefix, metrics, subjects) => {
    for (const [name, help, valueFor] of metrics) {
      const settings = {
        name: prefix + name,
        help,
        labelNames: Object.keys(subjects[0]?.[0] ?? { none: '' }),
        registers: [registry],
      };
      const metric = name.endsWith('_total') ? new Counter(settings) : new Gauge(settings);
      for (const [labels, subject] of subjects) {
        const value = valueFor(subject);
        if (value !== undefined) metric.labels(labels).inc(value);
      }
    }
  };
}

/** What each node of a cluster has. Its coordinator adds the service's. */
export function nodeMetricsOf(figures: NodeFigures): Registry {
  const registry = new Registry();
  const add = addingTo(registry);
  add('weir_cluster_', OF_NODE, [[{}, figures]]);
  add('process_', OF_PROCESS, [[{}, process]]);
  return registry;
}

export async function metricsOf(service: Service, subscribers: number): Promise<Registry> {
  const { catalog, governor, options } = service;
  const registry = new Registry();
  const add = addingTo(registry);
  const queries = await Promise.all(catalog.queries.map((entry) => statusOf(service, entry)));
  add(
    'weir_query_',
    [['status', '1 for the status that the query has.', () => 1]],
    queries.map(({ name, status }) => [{ query: name, status }, 1]),
  );
  add(
    'weir_query_',
    OF_QUERIES,
    queries.map((query) => [{ query: query.name }, query]),
  );
  add(
    'weir_input_',
    OF_INPUTS,
    queries.flatMap(({ name, inputs }) => inputs.map((input) => [{ query: name, source: input.name }, input] as const)),
  );
  add(
    'weir_reader_',
    OF_READERS,
    queries.flatMap(({ name, readers = [] }) =>
      readers.map((reader) => [{ query: name, reader: reader.name }, reader] as const),
    ),
  );
  add(
    'weir_stream_',
    OF_STREAMS,
    catalog.sources.map((entry) => [{ stream: entry.name }, entry]),
  );
  add(
    'weir_query_',
    [['migration', '1 for the method and state of the latest change of plan.', () => 1]],
    queries.flatMap(({ name, adaptations }) =>
      adaptations.slice(-1).map(({ method, state }) => [{ query: name, method, state }, 1] as const),
    ),
  );
  add('weir_', OF_RESOURCES, [[{}, governor]]);
  add('weir_', OF_SUBSCRIBERS, [[{}, subscribers]]);
  if (!options.cluster) add('process_', OF_PROCESS, [[{}, process]]);
  return registry;
}
