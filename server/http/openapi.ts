import { createRequire } from 'node:module';
import { z } from 'zod';
import { changeRequest, queryRequest } from './query-routes.js';
import { REPLIES } from './reply-schemas.js';
import { applyRequest, sqlRequest } from './statement-routes.js';
import { watermarkRequest } from './stream-routes.js';

const SCHEMAS = {
  ...REPLIES,
  SqlRequest: sqlRequest,
  ApplyRequest: applyRequest,
  QueryRequest: queryRequest,
  ChangeRequest: changeRequest,
  WatermarkRequest: watermarkRequest,
};

const TEXT = { schema: { type: 'string' } };
const RECORD = { type: 'object' };

const json = (name: keyof typeof SCHEMAS): object => ({
  'application/json': { schema: { $ref: `#/components/schemas/${name}` } },
});
const body = (content: object): object => ({ requestBody: { required: true, content } });
const parameter = (name: string, place: string, description: string): object => ({
  name,
  in: place,
  description,
  required: place === 'path',
  ...TEXT,
});
const ID = { parameters: [parameter('id', 'path', "A query's id or name.")] };
const NAME = { parameters: [parameter('name', 'path', "A stream's or table's name.")] };

function operation(
  operationId: string,
  summary: string,
  content: object | undefined,
  more: object = {},
  status = 200,
): object {
  const responses = {
    ...(content && { [status]: { description: summary, content } }),
    default: { description: 'An error, with a 4xx or 5xx status.', content: json('Error') },
  };
  return { operationId, summary, responses, ...more };
}

const EVENTS = {
  ...body({
    'application/json': { schema: { oneOf: [RECORD, { type: 'array', items: RECORD }] } },
    'application/x-ndjson': TEXT,
    'text/csv': TEXT,
  }),
  parameters: [
    parameter('Idempotency-Key', 'header', 'A request that repeats one stores nothing, and gets the first reply.'),
  ],
};
const FOLLOWING = {
  parameters: [
    parameter('after', 'query', 'Resume after this time, or from "start".'),
    parameter('every', 'query', 'Send only the net change of each period of this length, such as "250ms".'),
  ],
};

export const OPENAPI = {
  openapi: '3.1.0',
  info: {
    title: 'Weir',
    description: 'Continuous SQL over streams of events.',
    version: createRequire(import.meta.url)('#package').version,
  },
  // A server without WEIR_TOKEN asks for none.
  security: [{ token: [] }, {}],
  paths: {
    '/': {
      get: operation('index', 'Where to start. A browser gets the console.', { ...json('Index'), 'text/html': TEXT }),
    },
    '/assets/{file}': {
      parameters: [parameter('file', 'path', 'Such as client.js, which is the client as one module for browsers.')],
      get: operation('asset', "One of the console's files.", { '*/*': TEXT }, { security: [] }),
    },
    '/v1/sql': {
      post: operation(
        'runStatements',
        'Runs statements, and gives a result for each.',
        json('Results'),
        body(json('SqlRequest')),
      ),
    },
    '/v1/apply': {
      post: operation(
        'applyScript',
        "Makes the server's definitions those of a script, all or nothing.",
        json('Applied'),
        body(json('ApplyRequest')),
      ),
    },
    '/v1/backup': {
      post: operation('takeBackup', 'A consistent copy of all that the server keeps, for weir restore.', {
        'application/octet-stream': {},
      }),
    },
    '/v1/cluster': { get: operation('getCluster', 'The nodes, each with its tasks.', json('Cluster')) },
    '/v1/queries': {
      get: operation('listQueries', "Every query's status.", json('QueryStatuses')),
      post: operation(
        'startQuery',
        'Starts a continuous query.',
        json('StartedQuery'),
        body(json('QueryRequest')),
        201,
      ),
    },
    '/v1/queries/{id}': {
      ...ID,
      get: operation('getQuery', "A query's status.", json('QueryStatus')),
      patch: operation(
        'changeQuery',
        "Changes a query's settings, and its plan, while it runs.",
        json('QueryStatus'),
        body(json('ChangeRequest')),
      ),
      delete: operation('deleteQuery', 'Stops a query, and frees its state.', json('DeletedQuery')),
    },
    '/v1/queries/{id}/result': {
      ...ID,
      get: operation('getResult', 'The current rows, or the latest 1,000 events.', json('Result')),
    },
    '/v1/queries/{id}/skip': {
      ...ID,
      post: operation(
        'skipRow',
        'Sets aside the row that a sink cannot write, so that it goes on.',
        json('QueryStatus'),
      ),
    },
    '/v1/queries/{id}/rejects': {
      ...ID,
      get: operation('getQueryRejects', 'The rows that failed in an expression.', json('Rejects')),
    },
    '/v1/queries/{id}/subscribe': {
      ...ID,
      get: operation('subscribe', 'A WebSocket, each of whose messages is a Frame.', json('Frame'), FOLLOWING, 101),
    },
    '/v1/streams': { get: operation('listStreams', 'Every stream and table.', json('Streams')) },
    '/v1/streams/{name}': {
      ...NAME,
      get: operation('getStream', 'A stream or table, with its counters.', json('Stream')),
    },
    '/v1/streams/{name}/rejects': {
      ...NAME,
      get: operation('getStreamRejects', 'The records that were set aside.', json('Rejects')),
    },
    '/v1/streams/{name}/sample': {
      ...NAME,
      get: operation('getStreamSample', 'A few of its rows.', json('Sample')),
    },
    '/v1/streams/{name}/events': {
      ...NAME,
      post: operation('writeEvents', 'Writes rows, and answers once they are on disk.', json('Receipt'), EVENTS),
    },
    '/v1/streams/{name}/watermark': {
      ...NAME,
      post: operation(
        'promiseWatermark',
        'Promises that nothing earlier will follow.',
        json('Watermark'),
        body(json('WatermarkRequest')),
      ),
    },
    '/healthz': { get: operation('health', 'The process is up.', json('Probe'), { security: [] }) },
    '/readyz': {
      get: operation('readiness', 'Every query is restored, and the server is not shutting down.', json('Probe'), {
        security: [],
      }),
    },
    '/metrics': { get: operation('metrics', "Figures in Prometheus's text format.", { 'text/plain': TEXT }) },
    '/openapi.json': { get: operation('openapi', 'This document.', { 'application/json': { schema: RECORD } }) },
  },
  components: {
    securitySchemes: { token: { type: 'http', scheme: 'bearer' } },
    schemas: Object.fromEntries(
      Object.entries(SCHEMAS).map(([name, schema]) => [name, z.toJSONSchema(schema, { override: allowMore })]),
    ),
  },
};

/** Later versions may add fields, so clients must not be told that there are no others. */
function allowMore({ jsonSchema }: { jsonSchema: Record<string, unknown> }): void {
  if (jsonSchema.additionalProperties === false) jsonSchema.additionalProperties = undefined;
}
