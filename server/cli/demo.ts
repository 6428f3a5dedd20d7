/** `weir demo`: the server, with real flights replaying into an embedded stream. */
import { readFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { DAY, formatTimestamp, parseTimestamp } from '../../runtime/values/timestamps.js';
import type { SourceEntry } from '../catalog/catalog.js';
import { decodeBody } from '../embedded/ingest.js';
import { createPrinter } from '../results/printers.js';
import type { QueryEntry } from '../service/entries.js';
import type { Server } from './serve.js';

export const EXAMPLES = join(dirname(createRequire(import.meta.url).resolve('#package')), 'examples');

const TICK_MILLIS = 200;
/** An hour of flights passes in each second. */
const SPEED = 3600;
const TICKS_PER_PRINT = 10;
/** The flights cover 90 days, and then come again with later dates. */
const PERIOD = 90 * DAY;
const HEAD_START = DAY / 2;

export async function replayFlights({ service, url }: Server, signal: AbortSignal): Promise<void> {
  if (!service) return;
  const { source, log } = service.catalog.get('flights') as SourceEntry;
  const written: { date: string }[] = JSON.parse(await readFile(join(EXAMPLES, 'data', 'flights-20k.json'), 'utf8'));
  const flights = written.map((flight) => ({ ...flight, date: parseTimestamp(flight.date) }));
  const flightAt = (index: number): { date: number } => {
    const flight = flights[index % flights.length];
    return { ...flight, date: flight.date + PERIOD * Math.floor(index / flights.length) };
  };
  let next = log?.counters.rows ?? 0;
  let now = Math.max(flightAt(next).date + HEAD_START, log?.counters.watermark ?? 0);
  for (let tick = 0; log && !signal.aborted; tick++, now += TICK_MILLIS * SPEED) {
    const due = [];
    while (flightAt(next).date < now) due.push(flightAt(next++));
    await log.append(await decodeBody(Buffer.from(JSON.stringify(due)), { format: 'json' }, source));
    await log.promise(now);
    await sleep(TICK_MILLIS);
    const busiest = service.catalog.get('busiest');
    if (tick % TICKS_PER_PRINT === 2 && busiest?.kind === 'query') show(busiest, url);
  }
}

function show({ result, name }: QueryEntry, url: string): void {
  // The airports come at time 0, before any flight.
  if (result.time === null || result.time <= 0) return;
  if (process.stdout.isTTY) console.clear();
  console.log(
    `\nThe busiest airports of the last three hours, at ${formatTimestamp(result.time + 1)
      .slice(0, 16)
      .replace('T', ' ')}:\n`,
  );
  console.log(createPrinter('table', result.plan.columns, false).print(result.snapshot()));
  console.log(`Open ${url} in a browser to ask your own questions. Ctrl-C stops Weir.`);
  console.log(`From another terminal: curl ${url}/v1/queries/${name}/result`);
}
