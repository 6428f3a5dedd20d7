/** `weir run`: a script on the same engine as the server, printing its last SELECT. */

import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import type { Settings } from '../../planner/logical/settings.js';
import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import { takesFinalDecisions } from '../../planner/physical/properties.js';
import { parseScript } from '../../planner/sql/statements.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { concat } from '../../runtime/batch/merging.js';
import { Pipe, STANDARD_INPUT } from '../../runtime/connectors/pipe.js';
import type { RunOptions } from '../../runtime/messages/messages.js';
import type { Subject } from '../adaptation/replanning.js';
import type { QueryStatus } from '../client/types.js';
import { Supervisor } from '../graphs/supervisor.js';
import { CurrentResult } from '../results/current-result.js';
import { createPrinter, type Format, formatListing, printable } from '../results/printers.js';
import { shownChanges } from '../results/shown-changes.js';
import type { QueryEntry } from '../service/entries.js';
import { startSink } from '../service/lifecycle.js';
import { type EngineOptions, workerSettings } from '../service/options.js';
import { ancestorsOf } from '../service/patience.js';
import { queryStatus } from '../service/query-status.js';
import { Service } from '../service/service.js';
import type { Listing } from '../statements/listings.js';
import { Session } from '../statements/session.js';
import { withTransactions } from '../statements/transactions.js';
import { MemoryStore } from '../storage/store.js';
import { WeirError } from '../weir-error.js';
import { prepareJobs } from './jobs.js';
import { type KafkaFlags, kafkaSettings } from './kafka-flags.js';
import { clearProgress } from './progress.js';
import { isEndless, RunReport, summarize } from './run-report.js';
import type { Script } from './scripts.js';

const ROWS_ALIGNED = 1000;
const INTERRUPTED = { code: 'interrupted', message: 'Interrupted.' };

export interface RunFlags extends EngineOptions, KafkaFlags {
  readonly format: Format;
  readonly at?: number | 'end';
  readonly stats?: string;
}

export interface Select {
  readonly sql: string;
  readonly plan: PhysicalPlan;
  readonly subject: Subject;
  readonly uses: readonly string[];
}

export async function run(script: Script, settings: Settings, flags: RunFlags): Promise<void> {
  const service = await Service.open({
    ...workerSettings(flags),
    ...kafkaSettings(flags),
    store: new MemoryStore(),
    isScript: true,
    // Every reader is there from the start.
    resultRetention: { bytes: 0 },
    pipe: script.isPiped ? undefined : new Pipe(() => process.stdin),
  });
  try {
    const { select, listings, warnings } = await runStatements(service, script, settings);
    for (const warning of warnings) console.error(`Warning: ${printable(warning)}`);
    for (const listing of listings)
      (select ? process.stderr : process.stdout).write(formatListing(listing, flags.format));
    const entries = await prepareJobs(service, select?.uses ?? [], flags.at !== undefined);
    const views = entries.filter(({ view }) => view);
    const plan = select && (views.length > 0 ? (await service.plan(select.subject)).plan : select.plan);
    if (plan && takesFinalDecisions(plan))
      for (const parent of ancestorsOf(service.catalog, plan)) parent.patientFor.add('run');
    const jobs = [
      ...(select && plan ? [print(service, { ...select, plan }, flags)] : []),
      ...entries.flatMap((entry) => (entry.sink ? complete(service, entry, flags) : [])),
    ];
    if (jobs.length + listings.length === 0) console.error('The script has no SELECT, so there is nothing to print.');
    const stopViews = (): void => {
      for (const { member } of views) if (!member?.isOver) member?.graph?.supervisor.stop(INTERRUPTED);
    };
    await Promise.all([...views.map((entry) => complete(service, entry, flags)), Promise.all(jobs).then(stopViews)]);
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
  for (const statement of withTransactions(parseScript(text))) {
    if (statement.kind === 'transaction') {
      await session.transact(statement);
      continue;
    }
    if (statement.kind === 'select') {
      const subject = { syntax: statement.query, settings: session.settings, revision: 0 };
      const { plan, uses } = await service.plan(subject);
      select = { sql: statement.text, plan, uses, subject };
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
  let toGather =
    format === 'table' &&
    !isEndless(service, plan) &&
    !service.catalog.originsOf(plan.sources).some(({ source }) => readsPipe(source))
      ? ROWS_ALIGNED
      : 0;
  const printChanges = (batch: Batch): Promise<void> | undefined => {
    first.push(batch);
    toGather -= batch.size;
    return toGather > 0 ? undefined : write(printer.print(concat(first.splice(0))));
  };
  const rows = (batch: Batch) => (at === undefined ? printChanges(shownChanges(plan, batch)) : result.apply(batch));
  const query = new Supervisor(service, plan, subject, { rows }, { options: () => optionsFor(plan, at) });
  query.start();
  const { final, report } = await seeThrough(service, query, sql, at);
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

/** Runs a sink, or a named query that several others read. */
async function complete(service: Service, entry: QueryEntry, { at }: RunFlags): Promise<void> {
  const { name, sql, member, sink, rejects } = entry;
  const graph = member?.graph;
  graph?.start(true, sink ? optionsFor(graph.plan, at) : { bounded: at !== undefined });
  startSink(service, entry);
  const seen = graph && (await seeThrough(service, graph.supervisor, sql, at, () => member.result.fail(INTERRUPTED)));
  graph?.parents.release();
  // A query that stops at a given time has published all that it will.
  if (member?.isOver) member.advance(Infinity);
  await sink?.ended;
  // A failure of its query is reported as that.
  const failure = sink?.hasFailedItself ? sink.failure : undefined;
  if (failure) throw new WeirError(500, failure.code, printable(`${name}: ${failure.message}`));
  // No later run goes on from this one's progress.
  await service.groups.remove(entry);
  seen?.report.conclude(seen.final);
  if (!sink) return;
  for (const warning of sink.warnings) console.error(`Warning: ${printable(`${name}: ${warning}`)}`);
  if (sink.setAside > 0) summarize(`by ${name}`, rejects);
  console.error(`Wrote ${sink.written} ${sink.written === 1 ? 'change' : 'changes'} to ${printable(name)}.`);
}

/** Until the query ends, or is interrupted. */
async function seeThrough(
  service: Service,
  query: Supervisor,
  sql: string,
  at: RunFlags['at'],
  interrupted?: () => void,
): Promise<{ final: QueryStatus; report: RunReport }> {
  const status = (): Promise<QueryStatus> => queryStatus({ id: 'run', name: 'run', sql }, query.first, query);
  const report = new RunReport(service, query, at === undefined, status);
  const interrupt = (): void => {
    query.stop(INTERRUPTED);
    interrupted?.();
  };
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
