/**
 * Joins between streams that have no window.
 *
 * Each row meets every earlier or simultaneous row, and a match is an event at the later time. That is an ordinary
 * join of two long windows, with each result cut to its first instant. A time bound in the condition says how long
 * those windows must be:
 *
 *     p.ts <= o.ts + 10    ⇒    no p that matches o comes after o.ts + 10, which is o's deadline
 *
 * A row without a match is reported at the first instant after its deadline, by delaying it until then and looking
 * back. With no deadline that moment never comes, so the result is a relation.
 */
import { formatDuration } from '../sql/durations.js';
import { padded } from './columns.js';
import { type Column, conjuncts, type Expr } from './expr.js';
import { upperBounds } from './linear-forms.js';
import { type Clock, columnsOf, type Plan, type PlanOf } from './plan.js';
import { clocksOf } from './properties.js';
import { allHistory, latest, ROW_START, shifted } from './time-windows.js';

type Join = PlanOf<'join'>;

/** The last instant at which a row of `side` can be matched is its `column` plus `after`. */
interface Deadline {
  readonly column: Column;
  readonly clock: Clock;
  readonly after: number;
  /** The other side's clock, which the bound is on. */
  readonly bounded: Clock;
}

export function meetInHistory(node: Join): Plan {
  const join: Join = { ...node, history: false };
  const left = deadlineOf(join.left, join.right, join.conditions);
  const right = deadlineOf(join.right, join.left, join.conditions);
  if (withinBuckets(left, right)) return join;
  switch (join.type) {
    case 'inner':
      return matches(join, left, right);
    case 'semi':
      return firstMatches(join, left, right);
    case 'anti':
      return left ? unmatched(join, left, right) : overAllHistory(join);
    case 'left':
      return left ? withUnmatched(join, left, right) : overAllHistory(join);
  }
}

export function meetFullyInHistory(join: Join): Plan | undefined {
  const left = deadlineOf(join.left, join.right, join.conditions);
  const right = deadlineOf(join.right, join.left, join.conditions);
  if (!left || !right) return undefined;
  if (withinBuckets(left, right)) return fullJoin(join);
  const columns = columnsOf(join);
  const inputs = [
    matches(join, left, right, lookingBack(left, right), lookingBack(right, left)),
    unmatched(join, left, right),
    unmatched({ ...join, left: join.right, right: join.left }, right, left),
  ];
  return { kind: 'union', columns, inputs: inputs.map((input) => padded(input, columns)) };
}

export function fullJoin(join: Join): Plan {
  const columns = columnsOf(join);
  const rightOnly: Plan = { ...join, type: 'anti', left: join.right, right: join.left };
  return { kind: 'union', columns, inputs: [{ ...join, type: 'left' }, padded(rightOnly, columns)] };
}

function overAllHistory(join: Join): Plan {
  return { ...join, left: allHistory(join.left, 'join'), right: allHistory(join.right, 'join') };
}

/** A side may be kept past its deadline. Only late rows can tell. */
function matches(
  join: Join,
  left: Deadline | undefined,
  right: Deadline | undefined,
  leftKept = left,
  rightKept = right,
): Plan {
  const input: Plan = {
    ...join,
    type: 'inner',
    left: keptUntil(join.left, leftKept),
    right: keptUntil(join.right, rightKept),
  };
  const clocks = [...clocksAfterWaiting(join.left, left), ...clocksAfterWaiting(join.right, right)];
  return { kind: 'retime', input, label: 'event at the later time', end: 'instant', reach: 0, clocks };
}

/** A semi join gives each left row once, when it is first matched. */
function firstMatches(join: Join, left: Deadline | undefined, right: Deadline | undefined): Plan {
  // The right side outlasts its matches, so that a left row is never matched a second time.
  const rightKept = keptUntil(join.right, lookingBack(right, left));
  const input: Plan = {
    kind: 'changes',
    keep: 'inserts',
    input: { ...join, left: keptUntil(join.left, left), right: rightKept },
  };
  return {
    kind: 'retime',
    input,
    label: 'event at the first match',
    reach: 0,
    end: 'instant',
    clocks: clocksAfterWaiting(join.left, left),
  };
}

function unmatched(join: Join, left: Deadline, right: Deadline | undefined): Plan {
  const overdue = oneLater(left);
  const delayed: Plan = {
    kind: 'retime',
    input: join.left,
    label: `event at ${describe(overdue)}`,
    start: latest(ROW_START, shifted(left.column, overdue.after)),
    end: 'instant',
    reach: reachOf(overdue),
    clocks: clocksAfterWaiting(join.left, overdue),
  };
  return { ...join, type: 'anti', left: delayed, right: keptUntil(join.right, lookingBack(right, left)) };
}

/** Both parts keep the right side equally long, or a late left row could end up in neither. */
function withUnmatched(join: Join, left: Deadline, right: Deadline | undefined): Plan {
  const columns = columnsOf(join);
  const inputs = [matches(join, left, right, oneLater(left), lookingBack(right, left)), unmatched(join, left, right)];
  return { kind: 'union', columns, inputs: inputs.map((input) => padded(input, columns)) };
}

/** How long a row must stay so that any row it matched can still see it just after its own deadline. */
function lookingBack(own: Deadline | undefined, other: Deadline | undefined): Deadline | undefined {
  if (!own || !other || (own.bounded.id !== other.clock.id && !other.clock.exact)) return undefined;
  return { ...own, after: Math.max(own.after, own.after - other.clock.lag + other.after) + 1 };
}

function oneLater(deadline: Deadline): Deadline {
  return { ...deadline, after: deadline.after + 1 };
}

function keptUntil(input: Plan, deadline: Deadline | undefined): Plan {
  if (!deadline) return allHistory(input, 'join');
  // Even a row past its deadline meets what is there when it arrives.
  const end = shifted(latest(ROW_START, shifted(deadline.column, deadline.after)), 1);
  const lasts = 1 + Math.max(0, deadline.after - (deadline.clock.exact ? deadline.clock.lag : 0));
  return { kind: 'retime', input, label: `kept through ${describe(deadline)}`, end, lasts, reach: reachOf(deadline) };
}

function reachOf({ clock, after }: Deadline): number {
  return Math.max(0, clock.lead + after);
}

function clocksAfterWaiting(side: Plan, deadline: Deadline | undefined): Clock[] {
  if (!deadline) return [];
  if (isImmediate(deadline)) return [...clocksOf(side)];
  const { clock, after } = deadline;
  const peers = clocksOf(side).filter((each) => each === clock || (each.exact && clock.exact));
  return peers.map((each) => ({
    id: each.id,
    lead: each.lead,
    lag: each.lag + Math.max(0, after - clock.lag),
    exact: false,
    bucket: false,
  }));
}

function isImmediate(deadline: Deadline | undefined): boolean {
  return deadline?.clock.exact === true && deadline.after <= deadline.clock.lag;
}

/** Whether both sides are joined on their TUMBLE or HOP window, so that only simultaneous rows match. */
function withinBuckets(left: Deadline | undefined, right: Deadline | undefined): boolean {
  return [left, right].every((deadline) => isImmediate(deadline) && deadline?.clock.bucket);
}

function describe({ column, after }: Deadline): string {
  return after === 0 ? column.name : `${column.name} ${after < 0 ? '-' : '+'} ${formatDuration(Math.abs(after))}`;
}

/** The earliest deadline that the conditions give to the rows of `side`. */
function deadlineOf(side: Plan, other: Plan, conditions: readonly Expr[]): Deadline | undefined {
  const deadlines = conditions
    .flatMap(conjuncts)
    .flatMap(upperBounds)
    .flatMap(({ factors, constant }): Deadline[] => {
      // theirs − ours + constant ≤ 0
      const clock = clocksOf(side).find(({ id }) => factors.get(id) === -1);
      const theirs = clocksOf(other).find(({ id }) => factors.get(id) === 1);
      const column = columnsOf(side).find(({ id }) => id === clock?.id);
      if (factors.size !== 2 || !clock || !column || !theirs || !Number.isFinite(theirs.lag + clock.lag)) return [];
      return [{ column, clock, after: theirs.lag - constant, bounded: theirs }];
    });
  return deadlines.sort((a, b) => a.after - a.clock.lag - (b.after - b.clock.lag))[0];
}
