/** Answers a SELECT once: from the rows that running queries hold where it can, and otherwise from its sources. */

import { isTimeless } from '../../planner/logical/catalog.js';
import type { Settings } from '../../planner/logical/settings.js';
import { type AccessPath, accessPathOf } from '../../planner/physical/access-path.js';
import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import type { Query } from '../../planner/sql/syntax.js';
import { sum } from '../../planner/sum.js';
import { inputsIn } from '../../runtime/workers/messages.js';
import type { QueryEntry } from '../catalog/catalog.js';
import type { LiveRead } from '../client/types.js';
import { type Budget, type OneOffResult, readOnce } from '../queries/one-off.js';
import { publicTime } from '../queries/query-run.js';
import type { Service } from '../service.js';
import { SHORT_HISTORY } from '../service-options.js';
import { WeirError } from '../weir-error.js';
import { ABORTED, HeldReader } from './held-reader.js';
import { type HeldPlan, planOverHeld } from './held-tables.js';

/** After so many aborts a read commits at its start, where no slide can come between. */
const MOST_RESTARTS = 2;
/** For how long it waits for a query to deal with what had been written before it began. */
const CATCH_UP_MILLIS = 2000;

export interface Answer extends OneOffResult {
  readonly columns: PhysicalPlan['columns'];
  readonly reads?: readonly LiveRead[];
}

export async function answer(
  service: Service,
  query: Query,
  settings: Settings,
  budget: Budget,
  signal: AbortSignal,
): Promise<Answer> {
  const held = await planOverHeld(service, query, settings);
  const entries = [...new Set([...(held?.tables.values() ?? [])].map(({ entry }) => entry))];
  const verdicts = await Promise.all(entries.map((entry) => isFitToRead(service, entry)));
  for (let restarts = 0; held && verdicts.every(Boolean) && canMeet(entries); restarts++) {
    const found = await readHeld(service, held, { settings, budget, signal, restarts });
    if (found) return found;
  }
  const { plan } = await service.plan(query, settings);
  return { ...(await readOnce(service, plan, budget, signal)), columns: plan.columns };
}

/** For EXPLAIN. */
export async function describeReads(service: Service, query: Query, settings: Settings): Promise<string[]> {
  const held = await planOverHeld(service, query, settings);
  return [...(held?.tables ?? [])].map(([source, { entry }]) => {
    const path = pathTo(held as HeldPlan, source);
    const how =
      path.how === 'scan'
        ? 'scanning its sub-windows'
        : `${path.how === 'lookup' ? 'looking rows up in' : 'taking the counts of'} the index ${path.index.name}`;
    return `-- answered once, it reads the rows that ${entry.name} holds, ${how}`;
  });
}

function pathTo({ plan, tables }: HeldPlan, source: Source): AccessPath {
  const { entry, within } = tables.get(source) ?? {};
  return accessPathOf(plan, plan.sources.indexOf(source), entry?.definition.indexes ?? [], !within);
}

/** Gives nothing if it was aborted. */
async function readHeld(
  service: Service,
  held: HeldPlan,
  { settings, budget, signal, restarts }: { settings: Settings; budget: Budget; signal: AbortSignal; restarts: number },
): Promise<Answer | undefined> {
  const { plan, tables } = held;
  const [first, second] = tables.values();
  const maySlide = !second && !first.within && restarts < MOST_RESTARTS && leavesInOrder(first.entry.query.plan);
  const time =
    maySlide && settings.isolation === 'latest'
      ? undefined
      : commonInstant([...tables.values()].map(({ entry }) => entry));
  const readers = new Map(
    [...tables].map(([source, table]) => {
      const index = plan.sources.indexOf(source);
      const fields = plan.components.flatMap(({ feed }) =>
        feed?.kind === 'scan' && feed.source === index ? feed.fields : [],
      );
      const columns = [...source.columns.keys()].filter((column) => fields.includes(column));
      const reading = {
        path: pathTo(held, source),
        columns,
        time,
        priority: settings.priority,
        scheduler: service.reads,
      };
      return [source, new HeldReader(table, reading)];
    }),
  );
  const before = { ...budget };
  try {
    const result = await readOnce(service, plan, budget, signal, readers);
    const [{ time: instant = -Infinity }] = readers.values();
    const reads = [...readers.values()].map((reader) => reader.describe(restarts));
    // Rows that hold for all time have the time 0.
    return { ...result, columns: plan.columns, time: instant === Infinity ? 0 : publicTime(instant), reads };
  } catch (error) {
    if (!(error instanceof WeirError && error.code === ABORTED)) throw error;
    Object.assign(budget, before);
    return undefined;
  } finally {
    for (const reader of readers.values()) await reader.close();
  }
}

/** Any other result changes all over, and a scan of it would seldom get to its commit. */
function leavesInOrder({ components, partitions }: PhysicalPlan): boolean {
  return (
    !partitions &&
    components.every(({ operators }) =>
      operators.every((operator) =>
        operator.kind === 'lastRows'
          ? operator.partitionBy.length === 0
          : ['calculate', 'retime', 'hold', 'expire', 'net'].includes(operator.kind),
      ),
    )
  );
}

function commonInstant(entries: readonly QueryEntry[]): number {
  return Math.min(...entries.map(({ query }) => query.watermark)) - 1;
}

/** Whether those that are ahead still have their changes since the instant of the last. */
function canMeet(entries: readonly QueryEntry[]): boolean {
  const instant = commonInstant(entries);
  return entries.every(({ query }) => !query.failure && query.changes.droppedThrough <= instant);
}

/**
 * A query publishes an instant only once it is over, where reading the sources again also shows the very last rows.
 * So that is done if it makes a difference and costs little, and for a query that has yet to catch up.
 */
async function isFitToRead(service: Service, { query, runner }: QueryEntry): Promise<boolean> {
  await query.restored;
  const { sources } = query.plan;
  const timed = sources.filter((source) => !isTimeless(source));
  const logs = timed.flatMap((source) => service.entryOf(source).log ?? []);
  const isAllLogs =
    logs.length > 0 &&
    sources.every(
      (source) => source.connector.kind === 'file' || (timed.includes(source) && service.entryOf(source).log),
    );
  const lastRow = Math.max(...logs.map(({ entries }) => entries.head.clock.wakeFrom));
  const present = isAllLogs ? Math.min(...logs.map(({ counters }) => counters.watermark)) : -Infinity;
  const deadline = Date.now() + CATCH_UP_MILLIS;
  while (query.watermark < present && !query.failure && Date.now() < deadline)
    await query.changed.wait(deadline - Date.now());
  if (isAllLogs && query.watermark > -Infinity && query.watermark >= Math.max(present, lastRow)) return true;
  if (runner.isOver || logs.some(({ entries }) => entries.head.firstRow > 0)) return true;
  const inputs = inputsIn(await runner.stats());
  const rows = sum(inputs, (input) => input.rows);
  return (
    query.watermark > -Infinity &&
    inputs.every(({ caughtUp }) => caughtUp) &&
    rows >= (service.options.shortHistory ?? SHORT_HISTORY)
  );
}
