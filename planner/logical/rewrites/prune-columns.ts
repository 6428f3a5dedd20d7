/** Drops every column as soon as nothing above needs it, so that it is not decoded, sent or stored. */
import { type Column, idsOf } from '../expr.js';
import { columnsOf, columnsRead, keep, mapInputs, type Plan, project } from '../plan.js';

export function pruneColumns(plan: Plan): Plan {
  return prune(plan, idsOf(columnsOf(plan)));
}

/** The result has the `needed` columns of `plan`, and no others. */
function prune(plan: Plan, needed: ReadonlySet<number>): Plan {
  const node = withoutUnused(plan, ({ id }) => needed.has(id));
  const fromInputs = neededFromInputs(node, needed);
  const pruned = mapInputs(node, (input) => prune(input, fromInputs));
  const columns = columnsOf(pruned);
  const kept = columns.filter(({ id }) => needed.has(id));
  return kept.length === columns.length ? pruned : project(pruned, kept.map(keep));
}

function withoutUnused(plan: Plan, isNeeded: (column: Column) => boolean): Plan {
  const used = <Item extends { readonly column: Column }>(items: readonly Item[]): Item[] =>
    items.filter(({ column }) => isNeeded(column));
  switch (plan.kind) {
    case 'scan':
      return { ...plan, fields: used(plan.fields) };
    case 'project':
      return { ...plan, assignments: used(plan.assignments) };
    case 'union':
      return { ...plan, columns: plan.columns.filter(isNeeded) };
    case 'aggregate':
      return { ...plan, aggregates: used(plan.aggregates) };
    case 'copies':
      return { ...plan, ordinal: plan.ordinal && isNeeded(plan.ordinal) ? plan.ordinal : undefined };
    case 'over':
    case 'running': {
      const [aggregates, positions] = [used(plan.aggregates), used(plan.positions)];
      if (plan.kind === 'running' || plan.limit === undefined) {
        return aggregates.length + positions.length === 0
          ? withoutUnused(plan.input, isNeeded)
          : { ...plan, aggregates, positions };
      }
      // With a limit and no positions, it is the first rows by ROW_NUMBER.
      const [ranking] = plan.positions;
      const isImplied = !ranking || (ranking.fn === 'row_number' && aggregates.length + positions.length === 0);
      return {
        ...plan,
        aggregates,
        positions: isImplied ? [] : [ranking, ...positions.filter((each) => each !== ranking)],
      };
    }
    default:
      return plan;
  }
}

function neededFromInputs(plan: Plan, needed: ReadonlySet<number>): ReadonlySet<number> {
  // What counts as a change depends on the whole row.
  if (plan.kind === 'changes') return idsOf(columnsOf(plan.input));
  if (plan.kind === 'union') return idsOf(plan.columns);
  const read = idsOf(columnsRead(plan));
  return plan.kind === 'project' || plan.kind === 'aggregate' ? read : new Set([...needed, ...read]);
}
