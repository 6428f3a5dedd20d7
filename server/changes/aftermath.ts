import type { SinkDefinition } from '../../planner/logical/define-sink.js';
import type { Source } from '../../planner/physical/plan.js';
import { hasJoin } from '../../planner/physical/properties.js';
import { reachable } from '../../planner/reachable.js';
import { SqlError } from '../../planner/sql/sql-error.js';
import { failureOfEntry, type QueryEntry } from '../service/entries.js';
import { startOf } from '../service/history-status.js';
import { type QueryStatement, restartSink, strand, wantedBy } from '../service/lifecycle.js';
import { reviewPatience } from '../service/patience.js';
import type { Service } from '../service/service.js';
import { settleOptions } from '../service/source-options.js';
import type { Candidate } from './candidate.js';
import { pushTime, runningMemberOf } from './hold.js';
import { Item } from './item.js';
import type { Resolution } from './resolution.js';
import { same } from './same.js';
import type { Step } from './step.js';

/** A reader that also reads a quiet stream would show the difference only with that stream's next row. */
export async function showCuts(service: Service, candidates: readonly Candidate[]): Promise<void> {
  const memberOf = (source: Source): ReturnType<typeof runningMemberOf> =>
    runningMemberOf(service, service.resultOf(source));
  for (const { old } of candidates) {
    const time = old?.definition.replaced?.at;
    for (const reader of old ? readersOf(service, old) : []) {
      const { member, sink } = reader;
      const isMended = failureOfEntry(reader)?.code === 'parent_failed';
      if (isMended && member) service.sharer.revive(member);
      // The new rows may have keys that the old ones lacked.
      if (sink && (isMended || sink.failure?.code === 'duplicate_key'))
        await restartSink(service, reader, sink.definition);
      if (time !== undefined) await pushTime(member, time + 1, 1, memberOf);
    }
  }
}

/** Starts what is new, in the order of the script, along with its other statements. */
export async function follow(resolution: Resolution): Promise<void> {
  const { service, steps } = resolution;
  const { catalog, sharer, options } = service;
  for (const { replaced, sink } of steps)
    if (replaced?.sink && sink && (replaced.sink.failure || !writesAlike(sink, replaced.sink.definition)))
      await restartSink(service, replaced, sink);
  for (const member of reviewPatience(catalog)) if (!options.isScript) void sharer.notePatience(member);
  await settleOptions(service);
  const started = new Set<Step>();
  const failures: unknown[] = [];
  const start = async (step: Step | undefined): Promise<void> => {
    if (!step || started.has(step)) return;
    started.add(step);
    for (const parent of step.parents) await start(parent);
    await startNew(service, step).catch((error) => failures.push(error));
  };
  for (const each of resolution.draft.agenda)
    await (each instanceof Item ? start(resolution.stepOf(each)) : each().catch((error) => failures.push(error)));
  for (const step of steps) await start(step);
  if (failures.length > 0) throw failures[0];
}

function writesAlike(a: SinkDefinition, b: SinkDefinition): boolean {
  return same(a.target, b.target) && a.every === b.every;
}

async function startNew(service: Service, step: Step): Promise<void> {
  const { created: definition, isWarmed, item, query, version, warnings } = step;
  if (!definition) return;
  const { catalog, options } = service;
  const plan = query?.planned.plan;
  // The plan of a join depends on statistics, which the script may have set since.
  const isCurrent =
    plan && !hasJoin(plan) && !options.isScript && plan.sources.every((source) => catalog.isPresent(source));
  const pending = isCurrent ? { definition, planned: query?.planned, source: version } : { definition };
  const wanted = {
    ...wantedBy(definition, item.statement as QueryStatement),
    pending,
    mayWait: true,
    isIdle: options.isScript,
  };
  try {
    const entry = isWarmed ? (catalog.get(definition.id) as QueryEntry) : await service.addQuery(wanted);
    warnings.push(...startOf(service, entry).warnings);
  } catch (error) {
    strand(service, definition, error as Error);
    throw error instanceof SqlError ? item.placed(error, 0) : error;
  }
}

/** At any remove, and each after one that it reads. */
function readersOf({ catalog }: Service, entry: QueryEntry): QueryEntry[] {
  const own = (each: QueryEntry): QueryEntry[] =>
    catalog.dependentsOf(each).map((name) => catalog.get(name) as QueryEntry);
  return reachable(own(entry), own);
}
