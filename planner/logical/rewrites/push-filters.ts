/** Moves each condition as close to the sources as it can go without changing the result. */
import {
  allOf,
  anyOf,
  type Column,
  columnsIn,
  conjuncts,
  type Expr,
  idsOf,
  isCall,
  keyOf,
  mayFail,
  sizeOf,
  substitute,
  usesOnly,
} from '../expr.js';
import { columnsOf, definitionsOf, filter, mapInputs, type Plan, type PlanOf } from '../plan.js';

/** A condition is not rewritten in terms of a projection's inputs if that would make it larger than this. */
const LARGEST_INLINED = 200;

export function pushFilters(plan: Plan): Plan {
  return push(plan, []);
}

function push(plan: Plan, conditions: readonly Expr[]): Plan {
  switch (plan.kind) {
    case 'filter':
      return push(plan.input, [...plan.conditions.flatMap(factorOut), ...conditions]);
    case 'project':
      return pastProject(plan, conditions);
    case 'join':
      return intoJoin(plan, conditions);
    case 'union':
      return past(plan, conditions, plan.columns);
    case 'aggregate':
      return past(plan, conditions, plan.keys.length > 0 ? plan.keys : undefined);
    // A filter on anything but the keys would change which rows count as the last n, a session or a frame.
    case 'lastRows':
    case 'sessions':
    case 'over':
    case 'running':
      return past(plan, conditions, plan.partitionBy);
    case 'retime':
    case 'copies':
    case 'unnest':
    case 'changes':
      return past(plan, conditions, columnsOf(plan.input));
    default:
      return past(plan, [...new Map(conditions.map((each) => [keyOf(each), each])).values()], undefined);
  }
}

function split(conditions: readonly Expr[], moves: (condition: Expr) => boolean): [Expr[], Expr[]] {
  const moving = conditions.filter(moves);
  return [moving, conditions.filter((each) => !moving.includes(each))];
}

function past(plan: Plan, conditions: readonly Expr[], columns: readonly Column[] | undefined): Plan {
  const ids = idsOf(columns ?? []);
  const [moving, staying] = split(conditions, (each) => columns !== undefined && usesOnly(each, ids));
  return filter(
    mapInputs(plan, (input) => push(input, moving)),
    staying,
  );
}

function pastProject(plan: PlanOf<'project'>, conditions: readonly Expr[]): Plan {
  const definitions = definitionsOf(plan.assignments);
  const ids = new Set(definitions.keys());
  const [moving, staying] = split(
    conditions,
    (each) => usesOnly(each, ids) && sizeOf(substitute(each, definitions)) <= Math.max(sizeOf(each), LARGEST_INLINED),
  );
  return filter(
    {
      ...plan,
      input: push(
        plan.input,
        moving.map((each) => substitute(each, definitions)),
      ),
    },
    staying,
  );
}

function intoJoin(join: PlanOf<'join'>, above: readonly Expr[]): Plan {
  const [leftIds, rightIds] = [idsOf(columnsOf(join.left)), idsOf(columnsOf(join.right))];
  const own = join.conditions.flatMap(factorOut);
  // Rows without a match would be thrown away at once, so they need not be found.
  if (join.type === 'left' && above.some((each) => isNullWithout(each, rightIds)))
    return intoJoin({ ...join, type: 'inner' }, above);
  if (join.type !== 'inner') {
    const [toLeft, staying] = split(above, (each) => usesOnly(each, leftIds));
    const [toRight, conditions] = split(own, (each) => usesOnly(each, rightIds));
    return filter({ ...join, left: push(join.left, toLeft), right: push(join.right, toRight), conditions }, staying);
  }
  const allIds = new Set([...leftIds, ...rightIds]);
  const [local, correlated] = split([...own, ...above], (each) => usesOnly(each, allIds));
  const [toLeft, others] = split(local, (each) => usesOnly(each, leftIds));
  const [toRight, conditions] = split(others, (each) => usesOnly(each, rightIds));
  const left = push(join.left, [...toLeft, ...implied(conditions, leftIds)]);
  const right = push(join.right, [...toRight, ...implied(conditions, rightIds)]);
  return filter({ ...join, left, right, conditions }, correlated);
}

/** `(a AND b) OR (a AND c)` becomes `a` and `b OR c`, which may uncover a join key. */
function factorOut(condition: Expr): Expr[] {
  return conjuncts(condition).flatMap((each) => {
    if (!isCall(each, 'or')) return [each];
    const branches = each.args.map(conjuncts);
    const keys = branches.map((branch) => new Set(branch.map(keyOf)));
    const isShared = (term: Expr): boolean => keys.every((branch) => branch.has(keyOf(term)));
    const shared = branches[0].filter(isShared);
    if (shared.length === 0) return [each];
    return [...shared, anyOf(branches.map((branch) => allOf(branch.filter((term) => !isShared(term)))))];
  });
}

/** From `(a.x = 1 AND b.y = 2) OR (a.x = 3 AND b.y = 4)` follows `a.x = 1 OR a.x = 3`. */
function implied(conditions: readonly Expr[], ids: ReadonlySet<number>): Expr[] {
  return conditions.flatMap((each) => {
    if (!isCall(each, 'or')) return [];
    const isLocal = (term: Expr): boolean => columnsIn(term).length > 0 && usesOnly(term, ids) && !mayFail(term);
    const branches = each.args.map((branch) => conjuncts(branch).filter(isLocal));
    return branches.every((branch) => branch.length > 0) ? [anyOf(branches.map(allOf))] : [];
  });
}

const PASSES_NULL = new Set([
  'eq',
  'ne',
  'lt',
  'le',
  'gt',
  'ge',
  'not',
  'add',
  'subtract',
  'multiply',
  'divide',
  'cast',
  'retype',
  'finite',
  'like',
]);

/** Whether the expression is NULL whenever all these columns are. */
function isNullWithout(expr: Expr, ids: ReadonlySet<number>): boolean {
  if (expr.kind !== 'call') return expr.kind === 'column' && ids.has(expr.id);
  return PASSES_NULL.has(expr.fn) && expr.args.some((arg) => isNullWithout(arg, ids));
}
