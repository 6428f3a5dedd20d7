import type { FastifyInstance, FastifyRequest } from 'fastify';
import { z } from 'zod';
import type { FormatOptions } from '../../planner/physical/plan.js';
import { suggest } from '../../planner/sql/suggest.js';
import { UNCLOSED } from '../../runtime/formats/json-documents.js';
import type { Records } from '../../runtime/formats/records.js';
import { NOT_JSON } from '../../runtime/values/json.js';
import { reasonOf } from '../../runtime/values/row-error.js';
import { parseTimestamp } from '../../runtime/values/timestamps.js';
import type { Entry, SourceEntry } from '../catalog/catalog.js';
import type { EmbeddedLog } from '../embedded/embedded-log.js';
import { decodeBody } from '../embedded/ingest.js';
import { publicTime } from '../queries/query-run.js';
import { describeColumns } from '../queries/row-encoder.js';
import type { Service } from '../service.js';
import { WeirError } from '../weir-error.js';
import { jsonBody, rawBody } from './bodies.js';
import { statusOf } from './query-routes.js';

const MAX_KEY_LENGTH = 255;

export const watermarkRequest = z.strictObject({ time: z.union([z.number(), z.string()]) });

export function streamRoutes(app: FastifyInstance, service: Service): void {
  const { catalog } = service;

  app.get('/v1/streams', () =>
    Promise.all(catalog.names().map((name) => describeStream(service, catalog.get(name) as Entry))),
  );

  app.get('/v1/streams/:name', (request) => describeStream(service, findStream(service, request)));

  app.get('/v1/streams/:name/rejects', async (request) => {
    const entry = findStream(service, request);
    const rejects = entry.kind === 'source' ? entry.rejects : entry.query.rejects;
    return { count: rejects.count, rejects: rejects.kept };
  });

  app.post('/v1/streams/:name/events', async (request) => {
    const { entry, log } = findEmbedded(service, request);
    const key = request.headers['idempotency-key']?.toString();
    if (key !== undefined && (key === '' || key.length > MAX_KEY_LENGTH)) {
      throw new WeirError(
        400,
        'invalid_request',
        `An Idempotency-Key has 1 to ${MAX_KEY_LENGTH} characters.`,
        'Use a UUID.',
      );
    }
    const { isOneValue, ...format } = formatOf(request);
    const parts = await decodeBody(rawBody(request), format, entry.source);
    if (isOneValue) refuseBrokenJson(parts);
    const { accepted, late, rejects, isRepeat } = await log.append(parts, key && `request ${key}`);
    if (!isRepeat) entry.rejects.add(rejects);
    return { accepted, late, rejected: rejects.map(({ offset, line, message }) => ({ index: offset, message, line })) };
  });

  app.post('/v1/streams/:name/watermark', async (request) => {
    const { entry, log } = findEmbedded(service, request);
    const time = timeFrom(jsonBody(request, watermarkRequest, '{"time": "2024-03-01T12:00:00Z"}').time, 'time');
    if (entry.source.kind === 'table' && entry.source.timeColumn === undefined) {
      throw new WeirError(
        409,
        'no_watermark',
        `${entry.name} has no time column, so it has no watermark.`,
        'Queries never wait for it.',
      );
    }
    return { watermark: await log.promise(time) };
  });
}

export function timeFrom(value: string | number, name: string): number {
  try {
    return parseTimestamp(String(value).trim());
  } catch (error) {
    throw new WeirError(
      400,
      'invalid_request',
      `${name}: ${reasonOf(error).split(';')[0]}.`,
      'Give epoch milliseconds, or a time like 2024-03-01T12:00:00Z.',
    );
  }
}

function findStream({ catalog }: Service, request: FastifyRequest): Entry {
  const { name } = request.params as { name: string };
  const entry = catalog.get(name);
  if (entry) return entry;
  throw new WeirError(
    404,
    'not_found',
    `There is no stream or table "${name}".`,
    suggest(name, catalog.names(), 'GET /v1/streams lists them.'),
  );
}

function findEmbedded(service: Service, request: FastifyRequest): { entry: SourceEntry; log: EmbeddedLog } {
  const entry = findStream(service, request);
  if (entry.kind === 'source' && entry.log) return { entry, log: entry.log };
  const origin = entry.kind === 'query' ? 'a query' : entry.source.connector.kind === 'file' ? 'a file' : 'Kafka';
  throw new WeirError(
    409,
    'not_embedded',
    `${entry.name} gets its rows from ${origin}.`,
    'Only a stream or table without a connector can be written to.',
  );
}

function formatOf(request: FastifyRequest): Pick<FormatOptions, 'format' | 'encoding'> & { isOneValue: boolean } {
  const header = request.headers['content-type']?.toLowerCase() ?? '';
  const type = header.split(';')[0].trim();
  const encoding = /charset="?([\w-]+)/.exec(header)?.[1];
  if (/csv|tab-separated/.test(type)) return { format: 'csv', encoding, isOneValue: false };
  // The form type is what curl sends when it is told nothing.
  const isUnlabelled =
    ['', 'text/plain', 'application/x-www-form-urlencoded'].includes(type) &&
    /^\s*[[{]/.test(rawBody(request).toString('latin1', 0, 200));
  if (type.includes('json') || isUnlabelled)
    return { format: 'json', encoding, isOneValue: !/ndjson|jsonl/.test(type) };
  const hint = 'Set Content-Type to application/json, application/x-ndjson or text/csv.';
  throw new WeirError(
    415,
    'unsupported_media_type',
    `Events cannot be read from a body of type "${type.slice(0, 100)}".`,
    hint,
  );
}

/** One JSON value that is cut off, or is no JSON at all, is refused whole, so that it can be sent again whole. */
function refuseBrokenJson(parts: readonly Records[]): void {
  const rejects = parts.flatMap((part) => part.rejects);
  const hasRows = parts.some(({ size }) => size > 0);
  const broken = rejects.find(({ message }) => message === UNCLOSED || (!hasRows && message.startsWith(NOT_JSON)));
  if (broken)
    throw new WeirError(
      400,
      'invalid_body',
      `The body cannot be read: at line ${broken.line}, ${broken.message}.`,
      'Nothing was stored.',
    );
}

async function describeStream({ catalog }: Service, entry: Entry): Promise<object> {
  const { name, sql } = entry;
  const readBy = catalog.dependentsOf(entry);
  if (entry.kind === 'query')
    return {
      name,
      kind: 'stream',
      connector: 'query',
      columns: describeColumns(entry.query.plan.columns),
      sql,
      readBy,
    };
  const { source, log, rejects } = entry;
  const readers = log
    ? []
    : await Promise.all(catalog.queries.filter(({ query }) => query.plan.sources.includes(source)).map(statusOf));
  const [furthest] = readers
    .flatMap(({ inputs }) => inputs.filter((input) => input.name === name))
    .sort((a, b) => b.rows - a.rows);
  const { rows = 0, late = 0, watermark } = log?.counters ?? furthest ?? {};
  const counters = { rows, late, setAside: rejects.count, watermark: publicTime(watermark ?? -Infinity) };
  return {
    name,
    kind: source.kind,
    connector: source.connector.kind,
    columns: describeColumns(source.columns),
    sql,
    readBy,
    ...counters,
  };
}
