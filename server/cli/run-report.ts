import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import { describeReject } from '../../runtime/formats/records.js';
import type { RejectList } from '../catalog/reject-list.js';
import type { QueryStatus } from '../client/types.js';
import type { Supervisor } from '../graphs/supervisor.js';
import { printable } from '../results/printers.js';
import type { Service } from '../service/service.js';
import { WeirError } from '../weir-error.js';
import { clearProgress, progressLine } from './progress.js';

const REJECTS_SHOWN = 5;
const WATCH_MILLIS = 500;
/** Rows that have just been read are given this many looks to show up in the result. */
const LOOKS_OF_SILENCE = 5;

/** A source that cannot be reached or read must not look like one with nothing to say, nor that like one that hangs. */
export class RunReport {
  private readonly warned = new Set<string>();
  private readonly timer: NodeJS.Timeout;
  private readonly waitsForMore: boolean;
  private said?: string;
  private silentLooks = 0;
  private isOver = false;

  constructor(
    private readonly service: Service,
    private readonly query: Supervisor,
    mayWait: boolean,
    status: () => Promise<QueryStatus>,
  ) {
    const plan = query.first;
    this.waitsForMore = mayWait && isEndless(service, plan);
    // Growth without limit is no concern where the input ends.
    if (!isEndless(service, plan)) for (const warning of plan.warnings) this.warned.add(gistOf(warning));
    const showProgress = progressLine(plan);
    this.timer = setInterval(async () => {
      const latest = await status();
      if (this.isOver) return;
      clearProgress();
      this.look(latest);
      showProgress(latest);
    }, WATCH_MILLIS).unref();
  }

  stop(): void {
    this.isOver = true;
    clearInterval(this.timer);
    clearProgress();
  }

  /** Throws if the query has failed. */
  conclude({ warnings, late, missedWindow, inputs }: QueryStatus): void {
    const { query } = this;
    this.warn(warnings);
    for (const { name } of query.first.sources) summarize(`from ${name}`, this.rejectsOf(name));
    summarize('by the query', query.run?.rejects);
    if (late > 0)
      console.error(
        `Late rows: ${late}, of which ${missedWindow} missed their window. A larger lateness would put them in order.`,
      );
    const { failure } = query;
    if (failure && failure.code !== 'interrupted') throw new WeirError(500, failure.code, printable(failure.message));
    const unread = inputs.find(isUnread);
    if (!unread) return;
    const record = this.rejectsOf(unread.name)?.kept[0]?.record;
    const hint = record && `The first is ${printable(record)}`;
    throw new WeirError(422, 'unreadable_source', `Not one record of ${unread.name} could be read.`, hint);
  }

  private look(status: QueryStatus): void {
    if (status.status === 'retrying' && status.message !== this.said) console.error(printable(status.message));
    this.said = status.message;
    const { inputs, warnings, plan } = status;
    if (!this.waitsForMore || !inputs.every(({ caughtUp }) => caughtUp)) return;
    this.warn(warnings);
    if (++this.silentLooks !== LOOKS_OF_SILENCE || plan.components.at(-1)?.tasks[0].rowsOut) return;
    for (const { name } of inputs.filter(isUnread)) summarize(`from ${name}`, this.rejectsOf(name));
    const read = inputs.map(({ name, rows }) => `${rows} of ${printable(name)}`).join(' and ');
    console.error(`No result yet from the rows so far: ${read}. Weir waits for more, until Ctrl-C.`);
    if (status.patient && status.waiting) console.error(printable(status.waiting.reason));
  }

  private warn(warnings: readonly string[]): void {
    for (const warning of warnings) {
      if (!this.warned.has(gistOf(warning))) console.error(`Warning: ${printable(warning)}`);
      this.warned.add(gistOf(warning));
    }
  }

  private rejectsOf(name: string): RejectList | undefined {
    return this.service.entryOf(this.query.first.sources.find((source) => source.name === name) as Source)?.rejects;
  }
}

export function isEndless({ catalog }: Service, { sources }: PhysicalPlan): boolean {
  return catalog.originsOf(sources).some(({ source }) => source.connector.kind === 'kafka');
}

function isUnread({ rows, setAside }: QueryStatus['inputs'][number]): boolean {
  return rows === 0 && setAside > 0;
}

/** A warning is not new just because its counts have grown. */
function gistOf(warning: string): string {
  return warning.replace(/ \d+ /g, ' ');
}

export function summarize(what: string, rejects?: RejectList): void {
  const { count = 0, kept = [] } = rejects ?? {};
  if (count === 0) return;
  console.error(`${count} ${count === 1 ? 'row was' : 'rows were'} set aside ${what}:`);
  for (const reject of kept.slice(0, REJECTS_SHOWN)) console.error(`  ${printable(describeReject(reject))}`);
  if (count > REJECTS_SHOWN) console.error(`  and ${count - REJECTS_SHOWN} more`);
}
