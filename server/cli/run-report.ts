import type { PhysicalPlan } from '../../planner/physical/plan.js';
import { describeReject } from '../../runtime/formats/records.js';
import type { RejectList } from '../catalog/reject-list.js';
import type { QueryStatus } from '../client/types.js';
import { printable } from '../queries/printers.js';
import type { QueryRun } from '../queries/query-run.js';
import type { Service } from '../service.js';
import { WeirError } from '../weir-error.js';
import { clearProgress } from './progress.js';

const REJECTS_SHOWN = 5;
const WATCH_MILLIS = 500;

/** A source that cannot be reached must not look like one with nothing to say. */
export function watch(status: () => Promise<QueryStatus>, showProgress: (status: QueryStatus) => void): () => void {
  let said: string | undefined;
  let isOver = false;
  const timer = setInterval(async () => {
    const latest = await status();
    if (isOver) return;
    clearProgress();
    if (latest.status === 'retrying' && latest.message !== said) console.error(printable(latest.message));
    said = latest.message;
    showProgress(latest);
  }, WATCH_MILLIS).unref();
  return () => {
    isOver = true;
    clearInterval(timer);
    clearProgress();
  };
}

/** Throws if it has failed. */
export function conclude(service: Service, plan: PhysicalPlan, query: QueryRun, final: QueryStatus): void {
  const { failure } = query;
  report(service, plan, query, final);
  if (failure && failure.code !== 'interrupted') throw new WeirError(500, failure.code, printable(failure.message));
  const unread = final.inputs.find(({ rows, setAside }) => rows === 0 && setAside > 0);
  if (unread) throw new WeirError(422, 'unreadable_source', `Not one record of ${unread.name} could be read.`);
}

function report(
  service: Service,
  plan: PhysicalPlan,
  query: QueryRun,
  { warnings, late, missedWindow }: QueryStatus,
): void {
  // Growth without limit is no concern where the input ends.
  for (const warning of warnings.slice(isEndless(plan) ? 0 : plan.warnings.length))
    console.error(`Warning: ${printable(warning)}`);
  const summarize = (what: string, { count, kept }: RejectList): void => {
    if (count === 0) return;
    console.error(`${count} ${count === 1 ? 'row was' : 'rows were'} set aside ${what}:`);
    for (const reject of kept.slice(0, REJECTS_SHOWN)) console.error(`  ${printable(describeReject(reject))}`);
    if (count > REJECTS_SHOWN) console.error(`  and ${count - REJECTS_SHOWN} more`);
  };
  for (const source of plan.sources) summarize(`from ${source.name}`, service.entryOf(source).rejects);
  summarize('by the query', query.rejects);
  if (late > 0)
    console.error(
      `Late rows: ${late}, of which ${missedWindow} missed their window. A larger lateness would put them in order.`,
    );
}

export function isEndless({ sources }: PhysicalPlan): boolean {
  return sources.some(({ connector }) => connector.kind === 'kafka');
}
