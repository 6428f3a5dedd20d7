/**
 * Answers a SELECT once. It reads the rows that named queries hold where it can, and otherwise their changes.
 *
 * A query publishes an instant only once it is over, where its sources also show the very last rows. So a SELECT runs the
 * text of the named queries instead, if that is sure to give the same history, and costs little or they are behind.
 */

import { isTimeless } from '../../planner/logical/catalog.js';
import type { Settings } from '../../planner/logical/settings.js';
import { type AccessPath, accessPathOf } from '../../planner/physical/access-path.js';
import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import { reachable } from '../../planner/reachable.js';
import type { Query } from '../../planner/sql/syntax.js';
import { bindSubject } from '../adaptation/replanning.js';
import type { LiveRead } from '../client/types.js';
import { standstill, warningsOfStandstill } from '../results/clock-warnings.js';
import { publicTime } from '../results/collection.js';
import { ABORTED, HeldReader } from '../results/held-reader.js';
import { commonWatermark, warningsOfResult } from '../results/parents.js';
import { type Budget, type OneOffResult, readOnce } from '../runs/one-off.js';
import type { QueryEntry } from '../service/entries.js';
import { warningsOfChanges } from '../service/history-status.js';
import type { Service } from '../service/service.js';
import { WeirError } from '../weir-error.js';
import { awaitLastRows, failedParent, isFitToRead, requireCaughtUp } from './freshness.js';
import { type HeldPlan, planOverHeld } from './held-tables.js';

/** After so many aborts a read commits at its start, where no slide can come between. */
const MOST_RESTARTS = 2;

export interface Answer extends OneOffResult {
  readonly columns: PhysicalPlan['columns'];
  readonly reads?: readonly LiveRead[];
}

/** If a query is replaced meanwhile, it starts again. */
export async function answer(
  service: Service,
  query: Query,
  settings: Settings,
  budget: Budget,
  signal: AbortSignal,
): Promise<Answer> {
  const [{ cuts }, before] = [service, { ...budget }];
  const views = namedQueries(service, bindSubject(service.environment, { syntax: query, settings }).uses);
  const given = await answerFrom(service, views, query, { settings, budget, signal }).catch((error) => {
    if (service.cuts === cuts) throw error;
  });
  if (!given || (service.cuts !== cuts && (views.length > 0 || given.reads)))
    return answer(service, query, settings, Object.assign(budget, before), signal);
  const changed = views.flatMap((entry) => warningsOfChanges(service, entry, true));
  return { ...given, warnings: [...new Set(changed), ...given.warnings] };
}

async function answerFrom(service: Service, views: readonly QueryEntry[], query: Query, asked: Asked): Promise<Answer> {
  const { settings, budget, signal } = asked;
  const subject = { syntax: query, settings };
  await Promise.all(views.map(({ result }) => requireCaughtUp(result)));
  const failed = views.find(({ result }) => result.failure);
  if (failed) throw failedParent(failed.result);
  const held = await planOverHeld(service, query, settings);
  const holders = [...new Set([...(held?.tables.values() ?? [])].map(({ entry }) => entry))];
  const isFit = (await Promise.all((held ? holders : views).map((entry) => isFitToRead(service, entry)))).every(
    Boolean,
  );
  const found = held && isFit ? await readHeld(service, held, asked) : undefined;
  if (found) return found;

  const isInLogs = !held && isFit && views.every(({ result }) => result.changes.droppedThrough === -Infinity);
  const inlinesViews = views.length === 0 || (!isInLogs && (await areRepeatable(service, views, held !== undefined)));
  const behind = inlinesViews ? [] : (await Promise.all(views.map((entry) => awaitLastRows(service, entry)))).flat();
  const late = held && !inlinesViews ? await readHeld(service, held, asked) : undefined;
  if (late) return { ...late, warnings: [...behind, ...late.warnings] };
  const { plan } = await service.plan({ ...subject, reading: { inlinesViews } });
  const result = await readOnce(service, plan, budget, signal, { haveEnded: service.catalog.haveEnded(plan.sources) });
  const standing = warningsOfStandstill(service, plan, result.time ?? -Infinity);
  return { ...result, warnings: [...behind, ...standing, ...result.warnings], columns: plan.columns };
}

function namedQueries({ catalog }: Service, names: readonly string[]): QueryEntry[] {
  return names.map((name) => catalog.get(name)).filter((entry) => entry?.kind === 'query');
}

/** They, and all that they read. */
async function areRepeatable(service: Service, views: readonly QueryEntry[], presentOnly: boolean): Promise<boolean> {
  const all = reachable(views, ({ uses }) => namedQueries(service, uses));
  // Its text would now be read against other columns.
  const isOutdated = ({ result, member }: QueryEntry): boolean =>
    member?.isPaused === true || !result.plan.sources.every((source) => service.catalog.isPresent(source));
  if (all.some(isOutdated)) return false;
  const isOfTables = ({ result }: QueryEntry): boolean => result.plan.sources.every(isTimeless);
  const asOfNow = presentOnly && views.every(isOfTables);
  return (await Promise.all(all.map(({ result }) => result.producer?.isRepeatable(asOfNow)))).every(Boolean);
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

interface Asked {
  readonly settings: Settings;
  readonly budget: Budget;
  readonly signal: AbortSignal;
}

/** Gives nothing if those that are ahead no longer have their changes since the instant of the others. */
async function readHeld(service: Service, held: HeldPlan, asked: Asked, restarts = 0): Promise<Answer | undefined> {
  const { plan, tables } = held;
  const { settings, budget, signal } = asked;
  const results = [...new Set([...tables.values()].map(({ result }) => result))];
  const common = await commonWatermark(results);
  const instant = (results.length === 1 ? results[0].watermark : common) - 1;
  if (
    results.some(({ failure, changes, origin }) => failure || instant < Math.max(changes.droppedThrough, origin.since))
  )
    return undefined;
  const [first, second] = tables.values();
  const maySlide = !second && !first.within && restarts < MOST_RESTARTS && leavesInOrder(first.result.plan);
  const time = maySlide && settings.isolation === 'latest' ? undefined : instant;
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
    const result = await readOnce(service, plan, budget, signal, { readers });
    const [{ time: reached = -Infinity }] = readers.values();
    const reads = [...readers.values()].map((reader) => reader.describe(restarts));
    // Rows that hold for all time have the time 0.
    const about = { time: reached === Infinity ? 0 : publicTime(reached), reads, columns: plan.columns };
    const since = publicTime(Math.max(...results.map(({ origin }) => origin.since))) ?? undefined;
    const warnings = [
      ...new Set(results.flatMap((each) => warningsOfResult(service, each))),
      ...results.flatMap((each) => standstill(service, each, reached)),
      ...result.warnings,
    ];
    return { ...result, ...about, since, warnings };
  } catch (error) {
    if (!(error instanceof WeirError && error.code === ABORTED)) throw error;
    Object.assign(budget, before);
  } finally {
    for (const reader of readers.values()) await reader.close();
  }
  return readHeld(service, held, asked, restarts + 1);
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
