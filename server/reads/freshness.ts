/** Whether a named query is far enough on to be read, and waiting for it to be. */
import { setTimeout as sleep } from 'node:timers/promises';
import { isTimeless } from '../../planner/logical/catalog.js';
import { sum } from '../../planner/sum.js';
import { inputsIn } from '../../runtime/messages/messages.js';
import type { SourceEntry } from '../catalog/catalog.js';
import type { Collection } from '../results/collection.js';
import { ParentFailure } from '../results/parent-failure.js';
import type { QueryEntry } from '../service/entries.js';
import type { Service } from '../service/service.js';
import { SHORT_HISTORY } from '../sharing/host.js';
import { WeirError } from '../weir-error.js';

/** For how long a read waits for a query to deal with what had been written before it began. */
const CATCH_UP_MILLIS = 2000;
/** For how long it waits for a query to be back where it was before a restart. */
const RECOVERY_MILLIS = 20_000;
const POLL_MILLIS = 20;

/** A result never goes back in time. A new one is also given a moment to reach the named queries that it reads. */
export async function requireCaughtUp(result: Collection): Promise<void> {
  if (!(await result.catchUp(RECOVERY_MILLIS))) {
    const message = `${result.name} is catching up with where it was before the restart.`;
    throw new WeirError(503, 'not_ready', message, 'Try again shortly. Its status says what it waits for.');
  }
  const { goal } = result;
  if (goal) await result.until(() => result.watermark >= goal.watermark, goal.setAt + CATCH_UP_MILLIS - Date.now());
}

/** Whether reading its sources again would show nothing newer, or cost too much. */
export async function isFitToRead(service: Service, { result, member }: QueryEntry): Promise<boolean> {
  await result.restored;
  if (member?.isPaused) return true;
  const origins = service.catalog.originsOf(result.plan.sources);
  const logs = timedLogsAmong(origins).map(({ log }) => log);
  const isPatient = member?.isPatient === true;
  const isAllLogs =
    logs.length > 0 &&
    origins.every(({ source, log }) => source.connector.kind === 'file' || (log && !isTimeless(source)));
  const lastRow = Math.max(...logs.map(({ entries }) => entries.head.clock.wakeFrom));
  const present = isAllLogs ? Math.min(...logs.map((log) => log.progressFor(isPatient).watermark)) : -Infinity;
  await result.until(() => result.watermark >= present, CATCH_UP_MILLIS);
  if (result.isCatchingUp) return false;
  if (isAllLogs && result.watermark > -Infinity && result.watermark >= Math.max(present, lastRow)) return true;
  if (!member || member.isOver || logs.some(({ entries }) => entries.head.firstRow > 0)) return true;
  const inputs = inputsIn(await member.stats());
  return (
    result.watermark > -Infinity &&
    inputs.every(({ caughtUp }) => caughtUp) &&
    (await rowsBehind(service, result)) >= (service.options.shortHistory ?? SHORT_HISTORY)
  );
}

/** Gives the last rows that were written a moment to be published. Gives a warning if the query is further behind. */
export async function awaitLastRows(service: Service, { result, member }: QueryEntry): Promise<string[]> {
  if (member?.isPaused) return [];
  const deadline = Date.now() + CATCH_UP_MILLIS;
  const origins = service.catalog.originsOf(result.plan.sources);
  const reaches = timedLogsAmong(origins).map(({ log }) => {
    const { watermark, outlook } = log.progressFor(member?.isPatient === true);
    const { clock, patientClock = clock } = log.entries.head;
    const { wakeFrom } = member?.isPatient ? patientClock : clock;
    return Math.max(watermark, outlook && outlook.until < deadline ? wakeFrom : -Infinity);
  });
  const isOfTables = origins.every(({ source }) => isTimeless(source));
  // Where there are only tables, the wall clock leads.
  const reach = isOfTables ? Date.now() + 1 : reaches.length > 0 ? Math.min(...reaches) : -Infinity;
  await result.until(() => result.watermark >= reach, CATCH_UP_MILLIS);
  while (!result.failure && (await result.producer?.activity())?.isCaughtUp === false) {
    if (Date.now() >= deadline)
      return [`${result.name} has yet to catch up with its sources, so this is its result at an earlier time.`];
    await sleep(POLL_MILLIS);
  }
  if (result.failure) throw failedParent(result);
  return [];
}

export function failedParent(result: Collection): WeirError {
  const { code, message } = new ParentFailure(result);
  return new WeirError(422, code, message);
}

function timedLogsAmong(origins: readonly SourceEntry[]): Required<Pick<SourceEntry, 'source' | 'log'>>[] {
  return origins.flatMap(({ source, log }) => (log && !isTimeless(source) ? { source, log } : []));
}

/** Those that it and the named queries behind it have read. */
async function rowsBehind({ catalog }: Service, result: Collection): Promise<number> {
  const all = new Set([catalog.get(result.id)]);
  let rows = 0;
  for (const entry of all) {
    if (entry?.kind !== 'query') continue;
    rows += sum(inputsIn((await entry.member?.stats()) ?? []), (input) => input.rows);
    for (const { name } of entry.result.plan.sources) all.add(catalog.get(name));
  }
  return rows;
}
