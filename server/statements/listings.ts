/** SHOW, DESCRIBE and EXPLAIN. */

import { explain, type Measured } from '../../planner/physical/explain.js';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { StatementOf } from '../../planner/sql/syntax.js';
import { sum } from '../../planner/sum.js';
import type { WorkerStats } from '../../runtime/messages/messages.js';
import type { ComponentStatus, PlanStatus, TaskStatus } from '../client/types.js';
import { describeColumns } from '../results/row-encoder.js';
import { planStatus } from '../runs/plan-status.js';
import type { Entry } from '../service/entries.js';
import { statusOf } from '../service/query-status.js';
import type { Service } from '../service/service.js';

export interface Listing {
  readonly columns: readonly { readonly name: string; readonly type: string }[];
  readonly rows: readonly Readonly<Record<string, string>>[];
  /** For one that reads better as it is than as a table. */
  readonly text?: string;
}

export interface Explanation extends Listing {
  readonly text: string;
  readonly plan: PlanStatus;
  readonly warnings: readonly string[];
}

export function listing<Name extends string>(names: readonly Name[], rows: readonly Record<Name, string>[]): Listing {
  return { columns: names.map((name) => ({ name, type: 'TEXT' })), rows };
}

export async function show(what: StatementOf<'show'>['what'], service: Service): Promise<Listing> {
  const { catalog } = service;
  if (what === 'indexes') {
    const indexes = catalog.queries.flatMap(({ name: on, definition, result: { plan } }) =>
      (definition.indexes ?? []).map(({ name, columns }) => ({
        name,
        on,
        columns: columns.map((at) => plan.columns[at]?.name).join(', '),
      })),
    );
    return listing(['name', 'on', 'columns'], indexes);
  }
  if (what === 'sinks') {
    const sinks = catalog.queries.flatMap(({ name, uses, sink }) =>
      sink ? [{ name, from: uses[0], connector: sink.definition.target.kind, mode: sink.definition.mode }] : [],
    );
    return listing(['name', 'from', 'connector', 'mode'], sinks);
  }
  if (what === 'queries') {
    const statuses = await Promise.all(catalog.queries.map((entry) => statusOf(service, entry)));
    return listing(
      ['id', 'name', 'kind', 'status', 'sql'],
      statuses.map(({ id, name, kind, status, sql }) => ({ id, name, kind, status, sql })),
    );
  }
  const declared = catalog.sources
    .filter(({ source }) => `${source.kind}s` === what)
    .map(({ name, source }) => ({ name, connector: source.connector.kind as string }));
  const derived =
    what === 'streams'
      ? catalog.queries.filter(({ view }) => view).map(({ name }) => ({ name, connector: 'query' }))
      : [];
  return listing(['name', 'connector'], [...declared, ...derived]);
}

export function describe(entry: Entry): Listing {
  const source = entry.kind === 'source' ? entry.source : undefined;
  const rows = describeColumns(entry.kind === 'source' ? entry.source.columns : entry.result.plan.columns).map(
    (column, index) => {
      const roles = [
        source?.primaryKey.includes(index) && 'PRIMARY KEY',
        source?.timeColumn === index && 'ORDERED BY',
        source?.validUntil === index && 'VALID UNTIL',
      ].filter(Boolean);
      return { ...column, role: roles.join(', ') || (source?.columns[index].notNull ? 'NOT NULL' : '') };
    },
  );
  return listing(['name', 'type', 'role'], rows);
}

/** With `workers`, what they measured stands beside what was expected. */
export function explanation(
  plan: PhysicalPlan,
  workers?: readonly WorkerStats[],
  remarks: readonly string[] = [],
): Explanation {
  const status = planStatus(plan, workers);
  const text = [
    ...(plan.components.length > 0 ? [explain(plan, workers && status.components.map(totalsOf))] : []),
    ...remarks,
  ].join('\n');
  const lines = text.split('\n').map((line) => ({ plan: line }));
  return { ...listing(['plan'], lines), text, plan: status, warnings: plan.warnings };
}

function totalsOf({ tasks, strategy }: ComponentStatus): Measured {
  const total = (name: Exclude<keyof TaskStatus, 'probeOrders'>): number => sum(tasks, (task) => task[name] ?? 0);
  return {
    rowsIn: total('rowsIn'),
    rowsOut: total('rowsOut'),
    rowsStored: total('mostStored'),
    stateBytes: total('stateBytes'),
    busyMillis: total('busyMillis'),
    busiest: strategy ? Math.max(...tasks.map(({ rowsIn, rowsOut }) => rowsIn + rowsOut)) : undefined,
    probeOrders: tasks[0].probeOrders,
  };
}
