import { explain } from '../../planner/physical/explain.js';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import { Adapter } from '../adaptation/adapter.js';
import type { Subject } from '../adaptation/replanning.js';
import { parseExact, restoreDoubles } from '../client/exact-json.js';
import { type FollowOptions, Query } from '../client/query.js';
import type { AnyRow, QueryStatus, Update } from '../client/types.js';
import { newBudget, readOnce } from '../queries/one-off.js';
import type { QueryRun } from '../queries/query-run.js';
import { queryStatus } from '../queries/query-status.js';
import { describeColumns, RowEncoder } from '../queries/row-encoder.js';
import type { Service } from '../service.js';
import { publicly } from './public-errors.js';
import { runUpdates } from './runs.js';
import type { LocalQuery } from './weir.js';

const NOT_STARTED = { watermark: -Infinity, isOver: false, stats: async () => [] };

export class InProcessQuery<Row = AnyRow> extends Query<Row> implements LocalQuery<Row> {
  readonly explanation: string;
  private latest?: QueryRun;
  private readonly stopping = new AbortController();

  constructor(
    private readonly service: Service,
    private readonly plan: PhysicalPlan,
    private readonly sql: string,
    private readonly closing: AbortSignal,
    /** Without one, as for a plan that was laid out by hand, it does not adapt. */
    private readonly subject?: Subject,
  ) {
    super(
      { id: 'local', name: 'local', kind: plan.kind, columns: describeColumns(plan.columns), warnings: plan.warnings },
      'start',
    );
    this.explanation = explain(plan);
  }

  async *updates({ after, signal }: FollowOptions = {}): AsyncGenerator<Update<Row>> {
    const updates = runUpdates<Row>(this.service, this.plan, [signal, this.closing, this.stopping.signal], (run) => {
      this.latest = run;
      if (this.subject) new Adapter(this.service, run, this.subject);
    });
    const from = typeof after === 'number' ? after : -Infinity;
    for await (const update of updates) yield { ...update, changes: update.changes.filter(({ time }) => time > from) };
  }

  result(): Promise<readonly Row[]> {
    return publicly(this.closing, async () => {
      const batch = (await readOnce(this.service, this.plan, newBudget(), this.closing)).rows;
      const rows = [...new RowEncoder(this.plan.columns).rows(batch)].flatMap(
        (list) => parseExact(`[${list}]`) as Row[],
      );
      restoreDoubles(rows, this.columns);
      return rows;
    });
  }

  status(): Promise<QueryStatus> {
    return queryStatus({ id: this.id, name: this.name, sql: this.sql }, this.plan, this.latest ?? NOT_STARTED);
  }

  async stop(): Promise<void> {
    this.stopping.abort();
  }
}
