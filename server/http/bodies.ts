/** Reading requests, and writing replies that hold rows. */
import { Readable } from 'node:stream';
import type { FastifyReply, FastifyRequest } from 'fastify';
import type { z } from 'zod';
import { WeirError } from '../weir-error.js';
import { MAX_BODY_BYTES } from './errors.js';

/** What a body counts for if its request gives no length. */
const UNANNOUNCED_BYTES = 4 * 1024 * 1024;
const PROCESSING_MILLIS = 60_000;
const MAX_BYTES_IN_FLIGHT = 1024 * 1024 * 1024;

/** A hook that refuses a body while too many others are in memory. */
export function limitBodiesInFlight(): (request: FastifyRequest, reply: FastifyReply) => Promise<void> {
  let inFlight = 0;
  return async ({ method, headers }, reply) => {
    if (method !== 'POST') return;
    const bytes = Math.min(Number(headers['content-length'] ?? UNANNOUNCED_BYTES), MAX_BODY_BYTES);
    if (inFlight + bytes > MAX_BYTES_IN_FLIGHT) {
      reply.header('retry-after', 1);
      throw new WeirError(
        429,
        'limit_exceeded',
        'The server is already taking in 1 GB of requests.',
        'Nothing was stored. Try again shortly.',
      );
    }
    inFlight += bytes;
    reply.raw.once('close', () => {
      inFlight -= bytes;
    });
  };
}

/** A hook that tells a client which asks for it that its request is still being worked on. Node's `fetch` would give up after five minutes. */
export async function keepWaiting({ headers }: FastifyRequest, { raw }: FastifyReply): Promise<void> {
  if (headers.prefer !== 'processing') return;
  const timer = setInterval(() => raw.headersSent || raw.writeProcessing(), PROCESSING_MILLIS).unref();
  raw.once('close', () => clearInterval(timer));
}

export function rawBody(request: FastifyRequest): Buffer {
  return Buffer.isBuffer(request.body) ? request.body : Buffer.alloc(0);
}

/** The content type is not asked for, so that a plain `curl -d` works. `example` is shown when the body is wrong. */
export function jsonBody<Body>(request: FastifyRequest, schema: z.ZodType<Body>, example: string): Body {
  const refuse = (message: string): WeirError =>
    new WeirError(400, 'invalid_request', message, `Send JSON like ${example}.`);
  let json: unknown;
  try {
    json = JSON.parse(rawBody(request).toString().trim());
  } catch (error) {
    throw refuse(`The body is not JSON: ${(error as Error).message.slice(0, 200)}.`);
  }
  const parsed = schema.safeParse(json, { error: ({ input }) => (input === undefined ? 'it is missing' : undefined) });
  if (parsed.success) return parsed.data;
  const [{ path, message }] = parsed.error.issues;
  throw refuse(`${path.length > 0 ? path.join('.') : 'The body'}: ${message.slice(0, 200)}.`);
}

export function sendPieces(reply: FastifyReply, pieces: Iterable<string>): FastifyReply {
  return reply.type('application/json; charset=utf-8').send(Readable.from(pieces));
}
