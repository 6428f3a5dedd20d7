/**
 * The methods in which the old joins and the new both publish, each its own share of the results. All else runs once.
 *
 *     inputs ─┬─▶ outgoing joins ─┬─▶ the rest of the new plan
 *             └─▶ incoming joins ─┘
 *
 * Parallel track (Zhu, Rundensteiner and Heineman, 2004) starts the new joins empty. A result ends with the first of its
 * rows, so those that have an old row are told by their end, and no row needs a mark.
 *
 * HybMig (Yang, Krämer, Papadias and Seeger, 2007) hands the new joins all stored rows, but does not compute the lowest
 * intermediate results that are missing. The old joins give what those would have led to. Where there is one, they just
 * get no more of its inputs. Where there are several, they tell old rows by a mark.
 */
import { type Expr, FALSE, literal, predicate } from '../logical/expr.js';
import { ROW_END } from '../logical/time-windows.js';
import { DOUBLE } from '../logical/types.js';
import type { Content, Pause, Swap, Transition } from '../physical/migration-plan.js';
import type { Component, ComponentInput, OperatorSpec, PhysicalPlan } from '../physical/plan.js';
import { derivation, isLeaf } from './contents.js';
import { type Draft, type DraftInput, draftsOf, following, forwardFrom, numbered } from './drafts.js';
import { handoverOf } from './handover.js';
import { attempt, Obstacle } from './obstacle.js';
import { canCarryMarks, type Entry, markOld } from './old-marks.js';

export interface Targets {
  readonly target: PhysicalPlan;
  /** The same plan, with its joins apart. */
  readonly apart: PhysicalPlan;
}

export function parallelTrack(running: PhysicalPlan, targets: Targets, pause: Pause): Swap {
  const tracks = new Tracks(running, targets.apart);
  const leaves = leavesOf(tracks.incoming).map(contentIn);
  if (leaves.some(({ ends, retracts }) => ends !== 'known' || retracts))
    throw new Obstacle(
      'it serves only joins of time windows, and another input is events, a table, a history or a result that changes',
    );
  const until = Math.max(pause.time, ...leaves.map((leaf) => latestEnd(leaf, pause)));
  if (until === Infinity) throw new Obstacle('some of the stored rows never end');
  const split = literal(Math.max(until, -Number.MAX_VALUE), DOUBLE);
  const ending = (fn: 'le' | 'gt', types: OperatorSpec['types']): OperatorSpec => ({
    kind: 'calculate',
    conditions: [predicate(fn, ROW_END, split)],
    types,
    text: `keep the rows that end ${fn === 'le' ? 'by' : 'after'} ${until}`,
  });
  tracks.feedOutgoing();
  for (const edge of leavesOf(tracks.incoming))
    edge.from = following(
      edge.from,
      [
        ending(
          'gt',
          contentIn(edge).columns.map(({ type }) => type),
        ),
      ],
      'incoming',
    );
  const [root] = tracks.outgoing;
  const old = following(root, [ending('le', tracks.junction.operators[0]?.types ?? [])], 'outgoing');
  const transition = { method: 'parallel_track', target: targets.target, since: pause.time, until } as const;
  return tracks.swap(old, transition, ({ role }) => role === 'incoming');
}

/** With `inBackground`, a further copy of the new joins computes what is missing whenever there is nothing else to do. */
export function hybMig(running: PhysicalPlan, targets: Targets, pause: Pause, inBackground: boolean): Swap {
  const { target, apart } = targets;
  const tracks = new Tracks(running, apart);
  const { rebuilt } = handoverOf(running, apart);
  const missing = rebuilt.flatMap(
    ({ component, input }) => apart.components[component - 1].inputs[input].contents ?? [],
  );
  if (missing.length === 0) return { plan: target, handover: handoverOf(running, target) };
  const [first, ...others] = lowestOf(missing.map(({ leaves }) => leaves));
  // Any that is left out here is computed at once.
  const willEnd = (entry: Entry): boolean => !(attempt(() => endOfOld(entry, tracks, pause)) instanceof Obstacle);
  const entries = [first, ...(canCarryMarks(tracks.outgoing) ? others.filter(willEnd) : [])];
  const until = Math.max(pause.time, ...entries.map((entry) => endOfOld(entry, tracks, pause)));
  const isListed = ({ leaves }: Content): boolean => entries.flat().includes(leaves[0]);
  if (entries.length === 1) {
    tracks.feedOutgoing((content) => ({ content, conditions: isListed(content) ? [FALSE] : [] }));
  } else {
    markOld(tracks.outgoing[0], entries);
    tracks.feedOutgoing((content) => ({
      content: isListed(content) ? { ...content, columns: content.columns.with(-1, FALSE) } : content,
    }));
  }
  const transition = {
    method: 'hybmig',
    target,
    since: pause.time,
    until,
    catchesUp: inBackground ? 'instead' : undefined,
  } as const;
  return tracks.swap(
    tracks.outgoing[0],
    transition,
    ({ role }, { contents }) => role === 'incoming' && entries.some((entry) => isWithin(entry, contents?.[0].leaves)),
    inBackground ? tracks.copyOfIncoming() : undefined,
  );
}

/** Those that contain no other, the smallest first. */
function lowestOf(entries: readonly Entry[]): Entry[] {
  const sorted = entries.toSorted((a, b) => a.length - b.length);
  return sorted.filter((entry, index) => !sorted.slice(0, index).some((other) => isWithin(other, entry)));
}

function isWithin(entry: Entry, leaves: Entry = []): boolean {
  return entry.every((leaf) => leaves.includes(leaf));
}

/** When the last combination of these inputs' stored rows ends. */
function endOfOld(entry: Entry, { incoming }: Tracks, pause: Pause): number {
  const inputs = leavesOf(incoming)
    .map(contentIn)
    .filter(({ leaves }) => entry.includes(leaves[0]));
  if (inputs.some(({ retracts }) => retracts) || inputs.every(({ ends }) => ends === 'never'))
    throw new Obstacle('it waits for stored rows to end, and these stay until they are taken back');
  const end = Math.min(...inputs.map((leaf) => latestEnd(leaf, pause)));
  if (end === Infinity) throw new Obstacle('some of the stored rows never end');
  return end;
}

/** Once the old joins have nothing more to give, or else from the copy that has caught up. */
export function mergingTracks(plan: PhysicalPlan, hasCaughtUp: boolean): Swap {
  const { target } = plan.transition as Transition;
  const sources = plan.components.filter(({ role }) => !role || role === (hasCaughtUp ? 'warming' : 'incoming'));
  return { plan: target, handover: handoverOf(plan, target, { sources }) };
}

export function checkOneRun({ components }: PhysicalPlan): void {
  if (!components.some(({ box }) => box))
    throw new Obstacle('it serves only a query whose joins are one run of inner joins that list their matches');
}

class Tracks {
  /** Each has its root first. */
  readonly outgoing: readonly Draft[];
  readonly incoming: readonly Draft[];
  /** Where their results meet. */
  readonly junction: Draft;
  private readonly drafts: readonly Draft[];

  constructor(
    private readonly running: PhysicalPlan,
    private readonly apart: PhysicalPlan,
  ) {
    this.drafts = draftsOf(apart.components);
    this.incoming = joinsOf(apart, this.drafts, 'incoming');
    this.outgoing = joinsOf(running, draftsOf(running.components), 'outgoing');
    this.junction = this.drafts.find(({ inputs }) => inputs[0]?.from === this.incoming[0]) as Draft;
  }

  /** The old joins get their inputs from the new plan: for each, the rows that are `wanted`. */
  feedOutgoing(wanted = (content: Content): { content: Content; conditions?: readonly Expr[] } => ({ content })): void {
    for (const edge of leavesOf(this.outgoing)) {
      const { content, conditions = [] } = wanted(contentIn(edge));
      const source = leavesOf(this.incoming).find((each) => contentIn(each).name === content.name);
      const derive = source && derivation(contentIn(source), content, conditions);
      if (!derive) throw new Obstacle('the two plans take the inputs of their joins in different forms');
      const { side, retracts, columns } = content;
      const types = columns.map(({ type }) => type);
      const placing = side === undefined ? [] : [{ kind: 'coordinate', side, retracts, types } as const];
      const text = conditions.length > 0 ? 'pass no rows on' : undefined;
      edge.from = following(source.from, [{ ...derive, text }, ...placing], 'outgoing');
    }
  }

  /** Gives its root. */
  copyOfIncoming(): Draft {
    const copies = new Map(
      this.incoming.map((draft): [Draft, Draft] => [draft, { ...draft, inputs: [], role: 'warming' }]),
    );
    for (const [{ inputs }, copy] of copies)
      copy.inputs.push(...inputs.map((input) => ({ ...input, from: copies.get(input.from) ?? input.from })));
    return copies.get(this.incoming[0]) as Draft;
  }

  swap(
    old: Draft,
    transition: Transition,
    startsEmpty: (to: Component, input: ComponentInput) => boolean,
    unpublished?: Draft,
  ): Swap {
    this.junction.inputs.push(forwardFrom(old));
    const { components } = numbered([...(unpublished ? [unpublished] : []), this.drafts[this.drafts.length - 1]]);
    const plan = { ...this.apart, components, transition };
    return { plan, handover: handoverOf(this.running, plan, { startsEmpty }) };
  }
}

/** The components of the run of joins, without whatever follows the last join in its own. */
function joinsOf(plan: PhysicalPlan, drafts: readonly Draft[], role: Draft['role']): Draft[] {
  checkOneRun(plan);
  const root = drafts.find(({ box }) => box) as Draft;
  root.operators = root.box?.operators ?? [];
  const joins = new Set([root]);
  for (const draft of joins) {
    draft.role = role;
    if (draft.inputs.some(({ contents = [] }) => contents.length > 1))
      throw new Obstacle('one of the plans lets equal inputs share a store');
    if (draft.feed || draft.operators.some(({ state }) => state))
      throw new Obstacle('one of the plans has other state between its joins');
    for (const input of draft.inputs) if (!isLeaf(input)) joins.add(input.from);
  }
  return [...joins];
}

function leavesOf(joins: readonly Draft[]): DraftInput[] {
  return joins.flatMap(({ inputs }) => inputs.filter(isLeaf));
}

function contentIn({ contents = [] }: DraftInput): Content {
  return contents[0];
}

function latestEnd({ name, ends }: Content, { latestEnds }: Pause): number {
  return ends === 'never' ? Infinity : (latestEnds.get(name) ?? -Infinity);
}
