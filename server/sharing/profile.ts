/** Whether a query may share, and what it has in common with others. */

import { setImmediate } from 'node:timers/promises';
import { isTimeless } from '../../planner/logical/catalog.js';
import { DEFAULT_SETTINGS, type Settings } from '../../planner/logical/settings.js';
import { wholeLookbackOf } from '../../planner/migration/lookback.js';
import type { Guidance } from '../../planner/physical/context.js';
import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import { callsUser, hasJoin } from '../../planner/physical/properties.js';
import type { FamilyKind } from '../../planner/physical/sharing-plan.js';
import type { PlannedQuery } from '../../planner/plan-query.js';
import { stockOf } from '../../planner/sharing/graft-plan.js';
import type { Family, Profile } from '../../planner/sharing/grouping.js';
import { planKeyOf } from '../../planner/sharing/steps.js';
import { unlessRefused } from '../../planner/sql/sql-error.js';
import { dependsOnPatience } from '../../runtime/time/rules.js';
import { bindSubject } from '../adaptation/replanning.js';
import type { Member } from '../graphs/member.js';
import type { SharingHost } from './host.js';

/** Settings that say nothing of how a continuous query is to be run. */
const HARMLESS = ['default_window', 'isolation', 'priority', 'confidence', 'precision', 'seed'];
const MOST_REMEMBERED = 256;

/** Without statistics. */
type Replan = (guidance?: Guidance) => PlannedQuery;

export interface QueryProfile extends Profile {
  readonly member: Member;
  /** Equal for queries that follow the same watermark. */
  readonly clock: string;
  /** Equal for queries that may come to run together. Joins that can be planned jointly may read other streams. */
  readonly circle: string;
  readonly isJoinable: boolean;
  /** The keys of those steps of its plan that another query could be grafted on to. */
  readonly stock: readonly string[];
  /** Differs for windows with a SLIDE whose lengths differ. */
  readonly slides?: number;
  /** Until it has been called. */
  findPanes?(): Family | undefined;
}

/** Gives nothing for a query that runs by itself. `planned` spares planning a new one again. */
export function profileOf(
  member: Member,
  { environment, options }: SharingHost,
  planned?: PlannedQuery,
): QueryProfile | undefined {
  const { subject, mayShare } = member;
  const { settings, revision } = subject;
  const { plan: first } = member.result;
  const isTuned = revision > 0 || first.knobs !== undefined || !first.lineage || !isDefault(settings);
  if (
    !mayShare ||
    member.isPaused ||
    first.sampling ||
    isTuned ||
    // A user's function could hang or kill the worker that others need.
    callsUser(first) ||
    first.sources.length === 0 ||
    !first.sources.every(isRepeatable)
  )
    return undefined;
  const replan: Replan = (guidance) => bindSubject(environment, subject).plan(new Map(), guidance);
  // A join was planned with statistics, which an equal query may have seen otherwise.
  const plain = hasJoin(first) ? unlessRefused(replan) : undefined;
  // A hint in one of its views may fit only the order that the statistics gave.
  if (hasJoin(first) && !plain) return undefined;
  const { plan = first, joinShape } = plain ?? {};
  const family = plain ? undefined : familyOf(replan, 'constants', planned);
  const logsUnshown = first.keepsUnshown === true && first.unshown.length > 0;
  const isPatient = member.isPatient && first.sources.some(dependsOnPatience);
  const versions = first.sources.flatMap(({ name, version }) => (version ? `${name} ${version}` : [])).sort();
  // The history of one that has been replaced is its own.
  const past = [versions, member.home === member.id || member.home];
  const key = JSON.stringify([
    family?.key ?? planKeyOf(plan),
    family?.constants,
    plan.lineage,
    logsUnshown,
    isPatient,
    past,
  ]);
  // It could not leave a graph once its first rows have been deleted, so it shares only with its equals.
  const isEndless = first.sources.some((source) => wholeLookbackOf(first) > keptFor(source, options));
  const timed = first.sources.filter((source) => !isTimeless(source));
  const clock = JSON.stringify([timed.map(({ name }) => name).sort(), versions, isPatient]);
  const isJoinable = joinShape?.() !== undefined;
  // A query over files must end when they do.
  const lives = [...new Set(timed.map(({ connector }) => connector.kind === 'file'))].sort();
  return {
    member,
    number: member.number,
    key,
    plan: first,
    family,
    slides: plain ? undefined : slidesOf(first),
    findPanes: () => familyOf(replan, 'panes'),
    clock,
    circle: isEndless ? key : isJoinable ? `joins ${lives} ${isPatient} ${versions}` : clock,
    isJoinable,
    stock: stockOf(first),
  };
}

/** It takes one more planning of each, which is spared while all their lengths are equal. */
export async function findPanes(profiles: readonly QueryProfile[]): Promise<void> {
  const sliding = profiles.filter(({ slides }) => slides !== undefined);
  if (new Set(sliding.map(({ slides }) => slides)).size < 2) return;
  for (const profile of sliding) {
    if (!profile.findPanes) continue;
    [profile.panes, profile.findPanes] = [profile.findPanes(), undefined];
    await setImmediate();
  }
}

function isDefault(settings: Settings): boolean {
  const names = Object.keys(DEFAULT_SETTINGS) as (keyof Settings)[];
  return names.every((name) => HARMLESS.includes(name) || settings[name] === DEFAULT_SETTINGS[name]);
}

/** A query comes into a graph, and leaves it, by a run that reads its sources again. That must give the same rows. */
function isRepeatable(source: Source): boolean {
  const { connector, timeColumn, onError } = source;
  if (onError === 'fail') return false;
  if (connector.kind === 'file') return isTimeless(source) || timeColumn !== undefined;
  return !isTimeless(source) && (connector.kind !== 'kafka' || connector.start !== 'latest');
}

/** How far back a query that reads the source again may look. A named query may keep no more than its readers hold. */
function keptFor({ connector }: Source, { retention = {} }: SharingHost['options']): number {
  if (connector.kind === 'result') return 0;
  const forgets =
    connector.kind === 'embedded'
      ? [connector.retention, retention].some(({ millis, bytes }) => millis ?? bytes)
      : connector.kind === 'kafka';
  return forgets ? Number.MAX_VALUE : Infinity;
}

function slidesOf({ components }: PhysicalPlan): number | undefined {
  const timings = components.flatMap(({ operators }) =>
    operators.flatMap((each) => (each.kind === 'retime' ? each.timing : [])),
  );
  return timings.find(({ start, end }) => start && typeof end === 'object')?.reach;
}

/** By their shapes. A family is planned for its first member only. */
const familyPlans = new WeakMap<Source, Map<string, Omit<Family, 'constants'>>>();

function familyOf(replan: Replan, forFamily: FamilyKind, planned?: PlannedQuery): Family | undefined {
  return unlessRefused(() => {
    const {
      plan: { sources },
      variant,
    } = planned ?? replan();
    const { shape, constants } = variant(forFamily) ?? {};
    if (!shape || !constants) return undefined;
    const known = familyPlans.get(sources[0]) ?? new Map<string, Omit<Family, 'constants'>>();
    familyPlans.set(sources[0], known);
    if (known.size > MOST_REMEMBERED) known.clear();
    let family = known.get(shape);
    if (!family) {
      const { plan } = replan({ forFamily });
      family = { key: planKeyOf(plan), plan };
      known.set(shape, family);
    }
    return { ...family, constants };
  });
}
