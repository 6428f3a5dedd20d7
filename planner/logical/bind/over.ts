/** Window functions: `f(…) OVER (…)`. */
import { SqlError } from '../../sql/sql-error.js';
import type { Call, Frame, Over } from '../../sql/syntax.js';
import { type Columns, Operands } from '../columns.js';
import { type Column, type Expr, literal } from '../expr.js';
import type { Plan, PlanOf, PositionCall } from '../plan.js';
import { clockOf, includesBucket, isEvents } from '../properties.js';
import type { SortKey } from '../sort-keys.js';
import { allHistory } from '../time-windows.js';
import { BIGINT, INT, isNumeric, isTemporal, scaleOf } from '../types.js';
import { Aggregates, isAggregate } from './aggregates.js';
import type { ExpressionBinder } from './expressions.js';
import { checkCount } from './functions.js';

const RANKINGS = ['row_number', 'rank', 'dense_rank'] as const;
export const POSITION_NAMES: readonly string[] = [...RANKINGS, 'lag', 'lead', 'first_value', 'last_value'];

export const ROWS_SO_FAR: Frame = { unit: 'rows', from: null, to: 0 };
const PEERS_SO_FAR: Frame = { unit: 'range', from: null, to: 0 };
const WHOLE_PARTITION: Frame = { unit: 'rows', from: null, to: null };

/** Calls that can share one operator. */
interface Group {
  readonly partitionBy: readonly Column[];
  readonly orderBy: readonly SortKey[];
  readonly frame: Frame;
  readonly aggregates: Aggregates;
  readonly positions: PositionCall[];
  readonly at: number;
}

export class WindowFunctions {
  private readonly groups = new Map<string, Group>();
  private readonly operands: Operands;

  constructor(
    private readonly columns: Columns,
    isLocal: (column: Column) => boolean,
  ) {
    this.operands = new Operands(columns, isLocal);
  }

  get isEmpty(): boolean {
    return this.groups.size === 0;
  }

  /** What the functions read, for checking against GROUP BY. */
  get operandExprs(): readonly Expr[] {
    return this.operands.requested;
  }

  /** `binder` must not itself allow OVER, since window functions do not nest. */
  bind(node: Call, over: Over, binder: ExpressionBinder): Expr {
    const { name, at } = node;
    const group = (frame: Frame, ownKey = ''): Group => this.group(over, frame, ownKey, binder, at);
    const frame = over.frame ?? (over.orderBy.length > 0 ? PEERS_SO_FAR : WHOLE_PARTITION);
    if (isAggregate(name, binder.context.environment.functions)) return group(frame).aggregates.bind(node, binder);
    if (!POSITION_NAMES.includes(name) || node.filter || node.distinct) {
      const hint = `OVER works with aggregates, and with plain ${POSITION_NAMES.join(', ').toUpperCase()}.`;
      throw new SqlError('unsupported', `${name.toUpperCase()} cannot be used with OVER like this.`, at, hint);
    }
    const ranking = RANKINGS.find((each) => each === name);
    const isShift = name === 'lag' || name === 'lead';
    checkCount(name, node.args.length, ranking ? 0 : 1, ranking ? 0 : isShift ? 3 : 1, at);
    if (ranking)
      return this.add(group(ranking === 'row_number' ? ROWS_SO_FAR : PEERS_SO_FAR, ranking), name, ranking, []);

    const [value, distance, fallback] = node.args.map((arg) => binder.operand(arg));
    const { type, exprs } = binder.typing.unify(
      [value, fallback ?? { expr: literal(null, value.expr.type), at }],
      name.toUpperCase(),
    );
    const args = exprs.map((expr) => ({ ...this.operands.column(expr), type }));
    if (!isShift) return this.add(group(frame), name, name === 'first_value' ? name : 'last_value', args);
    const rows = distance ? binder.typing.convert(distance, INT, 'The distance') : literal(1, INT);
    if (rows.kind !== 'literal' || typeof rows.value !== 'number') {
      throw new SqlError(
        'unsupported',
        'The distance must be a constant.',
        distance.at,
        `Write ${name.toUpperCase()}(x, 2).`,
      );
    }
    const offset = name === 'lag' ? 0 - rows.value : rows.value;
    return this.add(group({ unit: 'rows', from: offset, to: offset }), name, 'first_value', args);
  }

  applyTo(input: Plan, ties: readonly Column[], history: boolean): Plan {
    const rows = this.operands.addTo(input);
    const nodes = [...this.groups.values()].map((group) => ({ ...group, aggregates: group.aggregates.calls, ties }));
    const spanning =
      history && isEvents(rows) ? nodes.filter(({ partitionBy }) => !includesBucket(rows, partitionBy)) : [];
    const canRun = spanning.every((node) => runningLag(node, rows) !== undefined);
    return nodes.reduce<Plan>(
      (plan, node) => {
        const lag = canRun && spanning.includes(node) ? runningLag(node, rows) : undefined;
        return lag === undefined
          ? { kind: 'over', ...node, input: plan }
          : { kind: 'running', ...node, lag, input: plan };
      },
      canRun ? rows : allHistory(rows, 'aggregate'),
    );
  }

  private add(group: Group, name: string, fn: PositionCall['fn'], args: readonly Column[]): Column {
    const same = group.positions.find(
      (each) => each.fn === fn && each.args.every(({ id }, index) => id === args[index].id),
    );
    if (same) return same.column;
    const column = this.columns.create(name, args[0]?.type ?? BIGINT);
    group.positions.push({ column, fn, args });
    return column;
  }

  private group(over: Over, written: Frame, ownKey: string, binder: ExpressionBinder, at: number): Group {
    const partitionBy = over.partitionBy.map((key) => this.operands.column(binder.bind(key)));
    const orderBy = over.orderBy.map(({ expression, ...direction }) => ({
      column: this.operands.column(binder.bind(expression)),
      ...direction,
    }));
    const frame = inStoredUnits(written, orderBy, at);
    const key = JSON.stringify([partitionBy, orderBy, frame, ownKey]);
    const group = this.groups.get(key) ?? {
      partitionBy,
      orderBy,
      frame,
      aggregates: new Aggregates(this.operands, this.columns),
      positions: [],
      at,
    };
    this.groups.set(key, group);
    return group;
  }
}

function inStoredUnits(frame: Frame, orderBy: readonly SortKey[], at: number): Frame {
  if (frame.unit === 'rows' || (!frame.from && !frame.to)) return frame;
  const type = orderBy.length === 1 ? orderBy[0].column.type : undefined;
  if (!type || !(isNumeric(type) || isTemporal(type))) {
    throw new SqlError(
      'invalid_query',
      'A RANGE frame measures distance along one number or time.',
      at,
      'ORDER BY one such column, or use ROWS.',
    );
  }
  const scaled = (offset: number | null): number | null => offset && offset * 10 ** scaleOf(type);
  return { unit: 'range', from: scaled(frame.from), to: scaled(frame.to) };
}

/** Where a frame looks only back along event time, each event's value is final at once: the clock's lag, if so. */
function runningLag(
  { orderBy, frame, positions }: Pick<PlanOf<'over'>, 'orderBy' | 'frame' | 'positions'>,
  input: Plan,
): number | undefined {
  const clock = orderBy.length > 0 && !orderBy[0].descending ? clockOf(input, orderBy[0].column) : undefined;
  if (!clock?.exact || frame.to === null || frame.to > 0) return undefined;
  if (frame.unit === 'range') return frame.to === 0 && positions.length === 0 ? clock.lag : undefined;
  return positions.every(({ args }) => args.length > 0 && frame.from !== null) ? clock.lag : undefined;
}
