import { Readable } from 'node:stream';
import type { FastifyInstance } from 'fastify';
import { takeBackup } from '../backups/take.js';
import type { Service } from '../service/service.js';
import { WeirError } from '../weir-error.js';

/** The store keeps old pages and files for a backup, so one whose reader has stopped for this long is ended. */
const STALL_MILLIS = 600_000;

export function backupRoute(app: FastifyInstance, service: Service): void {
  let isTaking = false;
  app.post('/v1/backup', (_request, reply) => {
    if (isTaking)
      throw new WeirError(429, 'limit_exceeded', 'A backup is already being taken.', 'Try again when it has ended.');
    isTaking = true;
    const bytes = Readable.from(takeBackup(service), { objectMode: false }).once('close', () => {
      isTaking = false;
    });
    reply.raw.socket?.setTimeout?.(STALL_MILLIS, () => reply.raw.destroy());
    return reply.type('application/octet-stream').send(bytes);
  });
}
