/**
 * Holds the old queries at their watermarks until the candidates have passed those. Each watermark is then the instant of a cut.
 *
 * On a quiet stream no instant would end, so its time is moved on. That is by one millisecond, unless the candidate keeps
 * time otherwise than the old query, or reads another stream. If that one goes on far behind, the cut is refused.
 */

import { setTimeout as sleep } from 'node:timers/promises';
import type { Source } from '../../planner/physical/plan.js';
import type { SqlError } from '../../planner/sql/sql-error.js';
import { isReadAsTimeless } from '../../runtime/intake/timeless.js';
import { type InputStats, inputsIn } from '../../runtime/messages/messages.js';
import { LONGEST_WAIT } from '../../runtime/time/rules.js';
import { formatTimestamp } from '../../runtime/values/timestamps.js';
import type { Member } from '../graphs/member.js';
import type { Collection } from '../results/collection.js';
import type { QueryEntry } from '../service/entries.js';
import type { Service } from '../service/service.js';
import { isSettled } from '../sharing/seam.js';
import { longestWait } from '../sharing/takeover.js';
import type { Candidate } from './candidate.js';

/** For so long a stream must have stood still before its time is moved. */
const QUIET_MILLIS = 100;
/** For so long a query that reads another which is held may take to come as far. */
const FOLLOW_MILLIS = 250;
/** Beyond what the sources may wait for their producers, a hold is given up after this long. */
const GRACE_MILLIS = 5000;
/** Earlier cuts may have left two runs so far apart. No other query's time is moved by more. */
const SLACK_MILLIS = 100;
/** A stream that goes on is waited for if it is no further `behind`, and else only for so many `millis`. */
const LAGGING = { behind: 5000, millis: 1000 };
const POLL_MILLIS = 2;

export class Hold {
  private since = Date.now();
  private readonly replacing: readonly (Candidate & { readonly old: NonNullable<Candidate['old']> })[];

  constructor(
    private readonly service: Service,
    private readonly candidates: readonly Candidate[],
    private readonly check: () => void,
  ) {
    this.replacing = candidates.filter((each) => each.old) as typeof this.replacing;
  }

  /** For how long the first has been held. */
  get millis(): number {
    return Date.now() - this.since;
  }

  /** Gives whether the cuts can be made. Unless they are, `release` must follow. */
  async take(): Promise<boolean> {
    const { replacing, candidates } = this;
    await this.checkpointsEnd();
    this.since = Date.now();
    for (const candidate of replacing) {
      const { result } = candidate.old;
      const reach = Math.min(...candidate.ancestors.map(({ old }) => old?.result.watermark ?? Infinity));
      if (reach < Infinity) await result.until(() => result.watermark >= reach, FOLLOW_MILLIS);
      result.withhold();
    }
    const began = Date.now();
    const passed = await Promise.all(candidates.map((candidate) => this.pass(candidate, began)));
    if (!passed.every(Boolean)) return false;
    const settled = replacing.map(async (each) =>
      isSettled(each.old.member, await each.inputs(), Date.now() + FOLLOW_MILLIS),
    );
    if (!(await Promise.all(settled)).every(Boolean)) return false;
    // From the cut on it reads its parent's own log, which is the same as the candidate's only from there.
    const saved = await Promise.all(
      candidates.map((each) => each.ancestors.every(({ old }) => !old) || each.checkpoint()),
    );
    return saved.every(Boolean) && candidates.every((each) => this.hasLeftParents(each, 'savedTime'));
  }

  /** Once the cuts are known, nothing more may be logged or checkpointed until they are stored. */
  async freeze(): Promise<void> {
    for (const { result } of this.replacing) result.withhold();
    await this.checkpointsEnd();
    await Promise.all(this.replacing.flatMap(({ old, result }) => [old.result.changes.flush(), result.changes.idle]));
  }

  release(): void {
    for (const { old, result } of this.replacing) for (const each of [old.result, result]) each.release(false);
  }

  private checkpointsEnd(): Promise<unknown> {
    const graphs = this.replacing.flatMap(({ old, graph }) => [old.member.graph, graph]);
    return Promise.all(graphs.map((graph) => graph?.supervisor.checkpointer?.idle));
  }

  private hasLeftParents({ graph, parents }: Candidate, which: 'time' | 'savedTime'): boolean {
    return parents.every(({ old, result }) =>
      graph.parents.all.every(
        (bookmark) => bookmark.result !== result || bookmark[which] >= (old?.result.watermark ?? -Infinity),
      ),
    );
  }

  private async pass(candidate: Candidate, began: number): Promise<boolean> {
    const { old, result, member } = candidate;
    const time = old?.result.watermark ?? -Infinity;
    const hasPassed = (): boolean =>
      (time === -Infinity || result.watermark > time) && this.hasLeftParents(candidate, 'time');
    const before = inputsIn((await old?.member.stats()) ?? []);
    let first: readonly InputStats[] | undefined;
    for (let [seen, stillSince] = ['', began]; !hasPassed(); await sleep(POLL_MILLIS)) {
      this.check();
      const inputs = await candidate.inputs();
      const [state, now] = [JSON.stringify(inputs.map(({ watermark, rows }) => [watermark, rows])), Date.now()];
      if (state !== seen && seen !== '') stillSince = now;
      seen = state;
      if (now - began > LONGEST_WAIT + GRACE_MILLIS) return false;
      // One that trails waits for its producers, and may yet come there by itself.
      const trailing = inputs.filter(({ watermark, extent }) => watermark < time - SLACK_MILLIS && !extent.isTimeless);
      const wait = QUIET_MILLIS + Math.min(GRACE_MILLIS, longestWait(trailing));
      const strangers = trailing.filter(({ name }) => !hasKeptPace(candidate, name));
      first ??= inputs;
      const laggard = laggardAmong(strangers, first, time, now - began);
      if (laggard && !candidate.method.acceptsPartial) throw tooFarBehind(candidate, laggard, time);
      const isDue = laggard !== undefined || now - stillSince >= wait || now - began > LONGEST_WAIT;
      const hasReadAll =
        inputs.every((input) => candidate.hasRead(input, before)) && this.hasLeftParents(candidate, 'time');
      if (!isDue || !hasReadAll) continue;
      for (const { name } of strangers)
        candidate.warnings.add(
          `${name} had not come as far as ${candidate.name}, so for that its time was moved on to ${formatTimestamp(time)}. Rows from before then are late from now on.`,
        );
      await pushTime(member, time + 1, Infinity, (parent) => this.memberOf(parent));
      await result.until(hasPassed, QUIET_MILLIS);
    }
    return true;
  }

  private memberOf(parent: Source): Member | undefined {
    const result = this.service.resultOf(parent);
    return this.candidates.find((each) => each.result === result)?.member ?? runningMemberOf(this.service, result);
  }
}

/** Whether the old query has waited for this source too. */
function hasKeptPace(candidate: Candidate, name: string): boolean {
  return candidate.isReadByBoth(name) || candidate.parents.some((parent) => parent.old && parent.name === name);
}

/** One that has gone on since the `first` look, `held` milliseconds ago, but is not about to reach `time`. */
function laggardAmong(
  inputs: readonly InputStats[],
  first: readonly InputStats[],
  time: number,
  held: number,
): InputStats | undefined {
  return inputs.find(
    ({ name, rows, watermark }) =>
      first.some((each) => each.name === name && each.rows < rows) &&
      held > LAGGING.millis + (time - watermark > LAGGING.behind ? 0 : 2 * LAGGING.behind),
  );
}

function tooFarBehind({ step, name }: Candidate, input: InputStats, time: number): SqlError {
  const where = input.watermark > -Infinity ? `is only at ${formatTimestamp(input.watermark)}` : 'has no time yet';
  return step.item.refusal(
    'cannot_rebuild',
    `${name} has come to ${formatTimestamp(time)}, but ${input.name} ${where}. So the new SQL would stand still until that has caught up.`,
    `Create it under another name, or add WITH (history = 'partial') to count the earlier rows of ${input.name} as late.`,
  );
}

export function runningMemberOf({ catalog }: Service, result: Collection | undefined): Member | undefined {
  return result && (catalog.get(result.id) as QueryEntry | undefined)?.member;
}

/** Moves to `time` each input of a query that is no more than `most` short of it, and has nothing unread. */
export async function pushTime(
  member: Member | undefined,
  time: number,
  most: number,
  memberOf: (parent: Source) => Member | undefined,
): Promise<void> {
  const { graph, result } = member ?? {};
  if (!graph || !result || result.watermark >= time) return;
  const inputs = inputsIn(await graph.supervisor.stats());
  const { sources } = graph.plan;
  const gaps = sources.map((source) => {
    const input = inputs.find(({ name }) => name === source.name);
    const isRead = result.plan.sources.some(({ name }) => name === source.name) && !isReadAsTimeless(source, sources);
    const gap = input?.caughtUp && !input.lag && isRead ? time - input.watermark : 0;
    return gap <= most ? gap : 0;
  });
  // A named query that is nearly there is moved itself, so that its changes keep their times.
  const isMovedItself = (at: number): boolean =>
    sources[at].connector.kind === 'result' && gaps[at] <= SLACK_MILLIS + 1;
  const times = gaps.map((gap, at) => (gap > 0 && !isMovedItself(at) ? time : undefined));
  if (times.some((each) => each !== undefined)) {
    for (const each of graph.members.all) each.result.amend({ wasPushed: true });
    graph.supervisor.run?.push(times);
  }
  const parents = sources.filter((_, at) => gaps[at] > 0 && isMovedItself(at));
  await Promise.all(
    parents.map((source) => pushTime(memberOf(source), time, Math.min(most, SLACK_MILLIS + 1), memberOf)),
  );
}
