import { explain } from '../../planner/physical/explain.js';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { Subject } from '../adaptation/replanning.js';
import { WeirError } from '../client/error.js';
import { parseExact, restoreDoubles } from '../client/exact-json.js';
import { type FollowOptions, Query } from '../client/query.js';
import type { AnyRow, QueryStatus, Update } from '../client/types.js';
import { Supervisor } from '../graphs/supervisor.js';
import { answer } from '../reads/live-read.js';
import { publicTime } from '../results/collection.js';
import { warningsSince } from '../results/parents.js';
import { describeColumns, RowEncoder } from '../results/row-encoder.js';
import { newBudget } from '../runs/one-off.js';
import { queryStatus } from '../service/query-status.js';
import type { Service } from '../service/service.js';
import { publicly } from './public-errors.js';
import { runUpdates } from './runs.js';
import type { LocalQuery } from './weir.js';

const NOT_STARTED = { watermark: -Infinity, isOver: false, stats: async () => [] };

export class InProcessQuery<Row = AnyRow> extends Query<Row> implements LocalQuery<Row> {
  readonly explanation: string;
  private latest?: Supervisor;
  private readonly stopping = new AbortController();

  constructor(
    private readonly service: Service,
    private readonly plan: PhysicalPlan,
    private readonly sql: string,
    private readonly closing: AbortSignal,
    private readonly subject: Subject,
    /** A plan that was laid out by hand does not adapt. */
    private readonly isFixed: boolean,
  ) {
    super(
      { id: 'local', name: 'local', kind: plan.kind, columns: describeColumns(plan.columns), warnings: plan.warnings },
      'start',
    );
    this.explanation = explain(plan);
  }

  async *updates({ after, every, signal }: FollowOptions = {}): AsyncGenerator<Update<Row>> {
    if (every !== undefined)
      throw new WeirError({
        code: 'unsupported',
        message: 'A query in this process gives each change as the loop asks for it, so it has no periods.',
        hint: 'Leave out every, or connect to a server.',
      });
    const { service, plan, subject, isFixed } = this;
    const updates = runUpdates<Row>(plan, [signal, this.closing, this.stopping.signal], (outlet) => {
      this.latest = new Supervisor(service, plan, subject, outlet, { isFixed });
      return this.latest;
    });
    const from = typeof after === 'number' ? after : -Infinity;
    for await (const update of updates) yield { ...update, changes: update.changes.filter(({ time }) => time > from) };
  }

  result(): Promise<readonly Row[]> {
    return publicly(this.closing, async () => {
      const batch = (await answer(this.service, this.subject.syntax, this.subject.settings, newBudget(), this.closing))
        .rows;
      const rows = [...new RowEncoder(this.plan.columns).rows(batch)].flatMap(
        (list) => parseExact(`[${list}]`) as Row[],
      );
      restoreDoubles(rows, this.columns);
      return rows;
    });
  }

  async status(): Promise<QueryStatus> {
    const { id, name, sql, plan, latest } = this;
    const status = await queryStatus({ id, name, sql }, plan, latest ?? NOT_STARTED);
    const since = latest?.run?.parents.since ?? -Infinity;
    const warnings = [...status.warnings, ...warningsSince(this.service, plan, since, true)];
    return { ...status, warnings, since: publicTime(since) ?? undefined };
  }

  async stop(): Promise<void> {
    this.stopping.abort();
  }
}
