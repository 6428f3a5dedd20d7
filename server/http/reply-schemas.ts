/** The shapes of the replies, for `/openapi.json`. The tests hold real replies to them. */
import { z } from 'zod';

const object = z.strictObject;
const [text, count] = [z.string(), z.number()];
const time = z.number().nullable().describe('Epoch milliseconds, or null before any input.');
const texts = z.array(text);
const columns = z.array(object({ name: text, type: text }));
const rows = z.array(z.record(text, z.unknown()));
const kind = z.enum(['events', 'relation']);
const failure = { code: text, message: text };
const rejected = z.array(object({ index: count, message: text, line: count.optional() }));

const load = { rowsIn: count, rowsOut: count, rowsStored: count, stateBytes: count, busyMillis: count };

const others = object({ queries: count, names: texts });

const plan = object({
  components: z.array(
    object({
      id: count,
      operators: texts,
      parallelism: count,
      inputs: z.array(object({ from: count, scheme: text })),
      strategy: text.optional(),
      role: z.enum(['outgoing', 'incoming', 'warming']).optional(),
      reasons: texts.optional(),
      sharedWith: others.optional(),
      expected: object(load).optional(),
      tasks: z.array(
        object({
          ...load,
          mostStored: count,
          spilledBytes: count.optional(),
          pairsTested: count.optional(),
          probeOrders: z.array(text).optional(),
        }),
      ),
      ...object({ latencyMillis: count, replicationFactor: count, skewDegree: count }).partial().shape,
    }),
  ),
  networkFactor: count.optional(),
});

const problem = object({ ...failure, line: count.optional(), column: count.optional(), hint: text.optional() });
const since = z.number().optional();
const started = { id: text, name: text, kind, columns, warnings: texts, since };

const adaptation = object({
  number: count,
  state: z.enum(['waiting', 'running', 'done', 'abandoned']),
  ...{ method: text, reason: text, problem: text.optional(), from: text, to: text },
  ...{ startedAt: count, since: time.optional(), until: time.optional(), progress: count },
  ...{ pauseMillis: count, rowsMoved: count, rowsStayed: count },
});

const windowSettings = object({
  time,
  windows: z.array(
    object({ stream: text, kind: z.enum(['range', 'rows', 'granularity']), value: count, min: count, max: count }),
  ),
});

const QueryStatus = object({
  ...started,
  sql: text,
  status: z.enum(['running', 'retrying', 'paused', 'finished', 'failed']),
  message: text,
  error: object(failure).optional(),
  watermark: time,
  waitingFor: texts,
  waiting: object({ source: text, until: time, reason: text }).optional(),
  patient: z.boolean(),
  patientFor: texts.optional(),
  late: count,
  missedWindow: count,
  setAside: count,
  inputs: z.array(
    object({
      name: text,
      rows: count,
      late: count,
      setAside: count,
      watermark: time,
      caughtUp: z.boolean(),
      mostLate: count,
      ...object({ lateness: count, learnedLateness: count, patience: count, live: z.boolean() }).partial().shape,
      lag: count.optional(),
      share: count.optional(),
      problem: text.optional(),
    }),
  ),
  restarts: count,
  checkpoint: object({ time, bytes: count, written: count, problem: text.optional() }),
  sink: object({ connector: text, mode: text, written: count }).optional(),
  options: z.record(text, z.union([text, count])),
  adaptations: z.array(adaptation),
  settings: windowSettings.optional(),
  readers: z.array(object({ name: text, time, heldBytes: count })).optional(),
  sharing: others.extend({ graph: text, changes: count }).optional(),
  partitions: z
    .strictObject({ grid: z.array(count), rows: z.array(count), entered: z.array(count), searched: z.array(count) })
    .optional(),
  replacement: object({
    sql: text,
    from: z.enum(['state', 'sources']),
    message: text,
    watermark: time,
    rows: count,
    lag: count.optional(),
  }).optional(),
  replacedAt: count.optional(),
  plan,
});

const liveRead = object({
  query: text,
  how: z.enum(['scan', 'lookup', 'counts']),
  index: text.optional(),
  rowsRead: count,
  restarts: count,
});

const Stream = object({
  name: text,
  kind: z.enum(['stream', 'table']),
  connector: z.enum(['embedded', 'file', 'kafka', 'query']),
  columns,
  sql: text,
  readBy: texts,
  ...object({ rows: count, late: count, setAside: count, watermark: time }).partial().shape,
});

const results = z.array(
  z.union([
    object({ columns, rows, time, since, warnings: texts, reads: z.array(liveRead).optional() }).describe('SELECT'),
    object({ columns, rows, text: text.optional() }).describe('SHOW and DESCRIBE'),
    object({ columns, rows, text, plan, warnings: texts }).describe('EXPLAIN'),
    object({ message: text, accepted: count, late: count, rejected }).describe('INSERT and DELETE'),
    object({ message: text, id: text.optional(), since, warnings: texts.optional() }).describe('Any other statement'),
  ]),
);

export const REPLIES = {
  Error: object({
    error: problem,
    results: results.optional().describe('Of the statements before the one that failed.'),
  }),
  Index: z.record(text, text),
  Probe: object({ status: z.literal('ok') }),
  Results: object({ results }),
  Applied: object({
    changes: z.array(
      object({
        name: text,
        kind: z.enum(['stream', 'table', 'view', 'query', 'sink']),
        action: z.enum(['create', 'keep', 'alter', 'replace', 'rebuild', 'drop', 'refuse']),
        detail: text.optional(),
        error: problem.optional(),
      }),
    ),
    warnings: texts,
  }),
  StartedQuery: object(started),
  QueryStatus,
  QueryStatuses: z.array(QueryStatus),
  DeletedQuery: object({ id: text, name: text, status: z.literal('deleted') }),
  Result: object({ time, rows }),
  Sample: object({ columns, rows }),
  Rejects: object({
    count,
    missed: count.optional(),
    rejects: z.array(
      object({
        message: text,
        missed: z.literal(true).optional(),
        ...object({ offset: count, partition: count, line: count, record: text }).partial().shape,
      }),
    ),
  }),
  Cluster: object({
    name: text.nullable(),
    nodes: z.array(
      object({
        id: text,
        host: text,
        coordinates: z.boolean(),
        workers: count,
        tasks: z.array(
          object({
            query: text,
            sharedWith: count,
            component: count,
            task: count,
            rowsIn: count,
            rowsStored: count,
            stateBytes: count,
          }),
        ),
      }),
    ),
  }),
  Stream,
  Streams: z.array(Stream),
  Receipt: object({ accepted: count, late: count, rejected }),
  Watermark: object({ watermark: time }),
  Frame: z.discriminatedUnion('type', [
    object({
      type: z.literal('schema'),
      kind,
      columns,
      orderBy: z.array(object({ column: text, descending: z.boolean(), nullsFirst: z.boolean() })).optional(),
    }),
    object({ type: z.literal('snapshot'), time, rows, done: z.boolean() }),
    object({ type: z.literal('changes'), changes: z.array(object({ time: count, diff: count, row: rows.element })) }),
    object({ type: z.literal('progress'), time: count }),
    windowSettings.extend({ type: z.literal('settings') }),
    problem.extend({ type: z.literal('error') }),
  ]),
} as const;
