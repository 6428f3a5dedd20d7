import type { FastifyInstance, FastifyRequest } from 'fastify';
import { z } from 'zod';
import { DEFAULT_SETTINGS } from '../../planner/logical/settings.js';
import type { FormatOptions } from '../../planner/physical/plan.js';
import { parseScript } from '../../planner/sql/statements.js';
import type { StatementOf } from '../../planner/sql/syntax.js';
import { UNCLOSED } from '../../runtime/formats/json-documents.js';
import type { Records } from '../../runtime/formats/records.js';
import { NOT_JSON } from '../../runtime/values/json.js';
import type { StreamInfo } from '../client/types.js';
import { decodeBody } from '../embedded/ingest.js';
import { requireCaughtUp } from '../reads/freshness.js';
import { publicTime } from '../results/collection.js';
import { describeColumns, RowEncoder, withRows } from '../results/row-encoder.js';
import { firstRows, SAMPLE_ROWS } from '../runs/one-off.js';
import { type Entry, rejectsOf } from '../service/entries.js';
import { statusOf } from '../service/query-status.js';
import type { Service } from '../service/service.js';
import { findEmbedded, findStream, promiseWatermark, storeRecords, timeFrom } from '../statements/writes.js';
import { WeirError } from '../weir-error.js';
import { jsonBody, rawBody, sendPieces } from './bodies.js';

const MAX_KEY_LENGTH = 255;

export const watermarkRequest = z.strictObject({ time: z.union([z.number(), z.string()]) });

export function streamRoutes(app: FastifyInstance, service: Service): void {
  const { catalog } = service;

  app.get('/v1/streams', () =>
    Promise.all(catalog.names().map((name) => describeStream(service, catalog.get(name) as Entry))),
  );

  app.get('/v1/streams/:name', (request) => describeStream(service, findStream(catalog, nameIn(request))));

  app.get('/v1/streams/:name/rejects', (request) => rejectsOf(catalog, findStream(catalog, nameIn(request))));

  app.get('/v1/streams/:name/sample', async (request, reply) => {
    const entry = findStream(catalog, nameIn(request));
    const [{ query }] = parseScript(`SELECT * FROM "${entry.name.replaceAll('"', '""')}"`) as StatementOf<'select'>[];
    const { plan } =
      entry.kind === 'query' ? entry.result : await service.plan({ syntax: query, settings: DEFAULT_SETTINGS });
    if (entry.kind === 'query') await requireCaughtUp(entry.result);
    const rows = entry.kind === 'query' ? entry.result.snapshot() : await firstRows(service, plan);
    const few = rows.slice(0, Math.min(rows.size, SAMPLE_ROWS));
    return sendPieces(reply, withRows({ columns: describeColumns(plan.columns) }, new RowEncoder(plan.columns), few));
  });

  app.post('/v1/streams/:name/events', async (request) => {
    const entry = findEmbedded(catalog, nameIn(request));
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
    const { source } = entry;
    const parts = await decodeBody(rawBody(request), format, source);
    if (isOneValue) refuseBrokenJson(parts);
    return storeRecords(entry, source, parts, key);
  });

  app.post('/v1/streams/:name/watermark', async (request) => {
    const entry = findEmbedded(catalog, nameIn(request));
    const { time } = jsonBody(request, watermarkRequest, '{"time": "2024-03-01T12:00:00Z"}');
    return { watermark: await promiseWatermark(entry, timeFrom(time, 'time')) };
  });
}

function nameIn(request: FastifyRequest): string {
  return (request.params as { name: string }).name;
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

async function describeStream(service: Service, entry: Entry): Promise<StreamInfo> {
  const { catalog } = service;
  const { name, sql } = entry;
  const readBy = catalog.dependentsOf(entry);
  if (entry.kind === 'query')
    return {
      name,
      kind: 'stream',
      connector: 'query',
      columns: describeColumns(entry.result.plan.columns),
      sql,
      readBy,
    };
  const { source, log, rejects } = entry;
  const readers = log
    ? []
    : await Promise.all(
        catalog.queries
          .filter(({ member }) => member?.result.plan.sources.some((each) => entry.versions.includes(each)))
          .map((entry) => statusOf(service, entry)),
      );
  const [furthest] = readers
    .flatMap(({ inputs }) => inputs.filter((input) => input.name === name))
    .sort((a, b) => b.rows - a.rows);
  const { rows = 0, late = 0, watermark } = log?.counters ?? furthest ?? {};
  const counters = { rows, late, setAside: rejects.count, watermark: publicTime(watermark ?? -Infinity) };
  return {
    name,
    kind: source.kind,
    connector: source.connector.kind as StreamInfo['connector'],
    columns: describeColumns(source.columns),
    sql,
    readBy,
    ...counters,
  };
}
