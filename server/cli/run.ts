/** `weir run`: a script on the same engine as the server, printing its last SELECT. */

import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import type { Settings } from '../../planner/logical/settings.js';
import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import { parseScript } from '../../planner/sql/statements.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { concat } from '../../runtime/batch/merging.js';
import { Pipe, STANDARD_INPUT } from '../../runtime/connectors/pipe.js';
import type { RunOptions } from '../../runtime/workers/messages.js';
import { Adapter } from '../adaptation/adapter.js';
import type { Subject } from '../adaptation/replanning.js';
import type { QueryEntry } from '../catalog/catalog.js';
import type { QueryStatus } from '../client/types.js';
import { CurrentResult } from '../queries/current-result.js';
import { createPrinter, type Format, formatListing, printable } from '../queries/printers.js';
import { QueryRun } from '../queries/query-run.js';
import { queryStatus } from '../queries/query-status.js';
import { shownChanges } from '../queries/shown-changes.js';
import { Service } from '../service.js';
import type { Sink } from '../sinks/sink.js';
import type { Listing } from '../statements/listings.js';
import { Session } from '../statements/session.js';
import { MemoryStore } from '../storage/store.js';
import { WeirError } from '../weir-error.js';
import { type EngineFlags, workerSettings } from './flags.js';
import { type KafkaFlags, kafkaSettings } from './kafka-flags.js';
import { clearProgress } from './progress.js';
import { isEndless, RunReport, summarize } from './run-report.js';
import type { Script } from './scripts.js';

const ROWS_ALIGNED = 1000;

export interface RunFlags extends EngineFlags, KafkaFlags {
  readonly format: Format;
  readonly at?: number | 'end';
  readonly stats?: string;
}

export interface Select {
  readonly sql: string;
  readonly plan: PhysicalPlan;
  readonly subject: Subject;
}

export async function run(script: Script, settings: Settings, flags: RunFlags): Promise<void> {
  const service = await Service.open({
    ...workerSettings(flags),
    ...kafkaSettings(flags),
    store: new MemoryStore(),
    runsNamedQueries: false,
    pipe: script.isPiped ? undefined : new Pipe(() => process.stdin),
  });
  try {
    const { select, listings, warnings } = await runStatements(service, script, settings);
    for (const warning of warnings) console.error(`Warning: ${printable(warning)}`);
    for (const listing of listings)
      (select ? process.stderr : process.stdout).write(formatListing(listing, flags.format));
    const jobs = service.catalog.queries.flatMap((entry) =>
      entry.runner.sink ? [fill(service, entry, entry.runner.sink, flags)] : [],
    );
    if (select) jobs.push(print(service, select, flags));
    if (jobs.length + listings.length === 0) console.error('The script has no SELECT, so there is nothing to print.');
    await Promise.all(jobs);
  } finally {
    await service.close();
    // A query can end before its pipe does.
    if (service.catalog.sources.some(({ source }) => readsPipe(source))) process.stdin.destroy();
  }
}

/** The last SELECT is planned where it stands, but reads what the whole script writes. */
export async function runStatements(
  service: Service,
  { text, base }: Pick<Script, 'text' | 'base'>,
  settings: Settings,
): Promise<{ select?: Select; listings: Listing[]; warnings: string[] }> {
  const session = new Session(service, { base }, settings);
  const listings: Listing[] = [];
  const warnings: string[] = [];
  let select: Select | undefined;
  for (const statement of parseScript(text)) {
    if (statement.kind === 'select') {
      const subject = { syntax: statement.query, settings: session.settings, revision: 0 };
      select = { sql: statement.text, plan: (await service.plan(subject.syntax, subject.settings)).plan, subject };
      continue;
    }
    const result = await session.run(statement);
    if ('rows' in result) listings.push(result);
    else if (statement.kind === 'createSource')
      warnings.push(...(result.warnings ?? []).map((warning) => `${statement.name.text}: ${warning}`));
  }
  for (const { log } of service.catalog.sources) await log?.seal();
  return { select, listings, warnings };
}

export function optionsFor({ kind }: PhysicalPlan, at: RunFlags['at']): RunOptions {
  if (at === undefined) return {};
  return { bounded: true, stopAfter: at === 'end' && kind === 'events' ? undefined : at };
}

async function print(service: Service, { sql, plan, subject }: Select, { format, at, stats }: RunFlags): Promise<void> {
  const printer = createPrinter(format, plan.columns, at === undefined);
  const result = new CurrentResult(plan, Infinity);
  // A table's first rows wait for one another, so that its columns line up. With a topic or a pipe they might wait for ever.
  const first: Batch[] = [];
  let toGather = format === 'table' && !isEndless(plan) && !plan.sources.some(readsPipe) ? ROWS_ALIGNED : 0;
  const printChanges = (batch: Batch): Promise<void> | undefined => {
    first.push(batch);
    toGather -= batch.size;
    return toGather > 0 ? undefined : write(printer.print(concat(first.splice(0))));
  };
  const query = new QueryRun(service, plan, optionsFor(plan, at), {
    rows: (batch) => (at === undefined ? printChanges(shownChanges(plan, batch)) : result.apply(batch)),
  });
  const { final, report } = await seeThrough(service, query, { sql, plan, subject }, at);
  const { failure } = query;
  for (const batch of at === undefined || failure ? [] : result.rows().chunks(50_000))
    await write(printer.print(batch));
  if (!failure || first.length > 0) await write(printer.print(concat(first)));
  if (stats) await writeFile(stats, `${JSON.stringify(final, null, 2)}\n`);
  report.conclude(final);
  if (format === 'table' && typeof at === 'number' && plan.kind === 'relation' && !failure && result.size === 0)
    console.error(
      'The result is empty at that instant. --at end shows it at the last row, and without --at you see every change.',
    );
}

async function fill(service: Service, entry: QueryEntry, sink: Sink, { at }: RunFlags): Promise<void> {
  const {
    name,
    sql,
    query: { plan, result, rejects },
    runner: { subject },
  } = entry;
  const query = new QueryRun(service, plan, optionsFor(plan, at), {
    rows: (batch) => sink.accept(shownChanges(plan, batch)),
  });
  sink.start({ result, rejects, given: 0 }, (failure) => query.stop(failure));
  const { final, report } = await seeThrough(service, query, { sql, plan, subject }, at);
  await sink.flushed().catch(({ code, message }) => {
    throw new WeirError(500, code, printable(`${name}: ${message}`));
  });
  // No later run goes on from this one's progress.
  await service.groups.remove(entry);
  report.conclude(final);
  for (const warning of sink.warnings) console.error(`Warning: ${printable(`${name}: ${warning}`)}`);
  summarize(`by ${name}`, rejects);
  console.error(`Wrote ${sink.written} ${sink.written === 1 ? 'change' : 'changes'} to ${printable(name)}.`);
}

/** Lets the query adapt until it ends, or is interrupted. */
async function seeThrough(
  service: Service,
  query: QueryRun,
  { sql, plan, subject }: Select,
  at: RunFlags['at'],
): Promise<{ final: QueryStatus; report: RunReport }> {
  new Adapter(service, query, subject);
  const status = (): Promise<QueryStatus> => queryStatus({ id: 'run', name: 'run', sql }, plan, query);
  const report = new RunReport(service, query, plan, isEndless(plan) && at === undefined, status);
  const interrupt = (): void => query.stop({ code: 'interrupted', message: 'Interrupted.' });
  process.setMaxListeners(0);
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, interrupt);
  await query.ended;
  report.stop();
  return { final: await status(), report };
}

function readsPipe({ connector }: Source): boolean {
  return connector.kind === 'file' && connector.path === STANDARD_INPUT;
}

let drained: Promise<void> | undefined;

/** Gives a promise while standard output is behind, which holds the query back. */
function write(text: string): Promise<void> | undefined {
  if (process.stdout.isTTY) clearProgress();
  if (process.stdout.write(text)) return undefined;
  drained ??= once(process.stdout, 'drain').then(() => {
    drained = undefined;
  });
  return drained;
}
