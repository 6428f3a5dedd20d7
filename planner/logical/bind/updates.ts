/** EMIT UPDATES: each window's row is there from its first event, and later ones correct it. */
import { formatDuration } from '../../sql/durations.js';
import { SqlError } from '../../sql/sql-error.js';
import type { Select } from '../../sql/syntax.js';
import { hasFixedLength, labelOf } from '../bucket-windows.js';
import type { Columns } from '../columns.js';
import type { Column } from '../expr.js';
import { extend, type Hop, type Plan, type PlanOf } from '../plan.js';
import { isEvents } from '../properties.js';
import { shifted } from '../time-windows.js';
import type { Relation } from './scope.js';

const EXAMPLE = "Write FROM TUMBLE(s, ts, INTERVAL '1' MINUTE) … GROUP BY window_start, window_end EMIT UPDATES.";

export class Updates {
  /** Those that the SELECT's own FROM names. */
  readonly windows: Hop[] = [];

  constructor(private readonly clause: NonNullable<Select['updates']>) {}

  check({ arrival, plan }: Relation, isGrouped: boolean): void {
    const { length } = this.windows;
    if (length === 0 || !isGrouped)
      throw this.refusal(
        'EMIT UPDATES is for a SELECT that groups by a TUMBLE, HOP or CUMULATE in its own FROM.',
        EXAMPLE,
      );
    if (length > 1 || !arrival.time || !isEvents(plan))
      throw this.refusal(
        'With EMIT UPDATES, a window can be joined only with tables.',
        'Do the rest inside it: FROM TUMBLE((SELECT … FROM a JOIN b ON …), ts, …).',
      );
  }

  /** The events count from their own instant on, and the aggregate takes each group back once it has been kept for long enough. */
  aggregate(
    events: Plan,
    keys: readonly Column[],
    columns: Columns,
  ): Pick<PlanOf<'aggregate'>, 'input' | 'keys' | 'until'> {
    const [hop] = this.windows;
    const { keep } = this.clause;
    const [start, end] = hop.bounds;
    const [hasStart, hasEnd] = hop.bounds.map(({ id }) => keys.some((key) => key.id === id));
    if (!hasEnd && (!hasStart || hop.grid?.cumulates))
      throw this.refusal('EMIT UPDATES needs a group for each window.', 'Add window_end to GROUP BY.');
    const last = columns.assign('kept until', shifted(end, keep));
    const input: Plan = {
      kind: 'retime',
      input: extend(events, [last]),
      label: `${labelOf(hop)}, with updates${keep > 0 ? ` for ${formatDuration(keep)} after its end` : ''}`,
      end: 'forever',
      before: last.column,
      ownTime: hop.time,
    };
    if (!hasEnd && hasFixedLength(hop)) return { input, keys, until: { column: start, after: hop.size + keep } };
    return { input, keys: hasEnd ? keys : [...keys, end], until: { column: end, after: keep } };
  }

  private refusal(message: string, hint: string): SqlError {
    return new SqlError('invalid_query', message, this.clause.at, hint);
  }
}
