/**
 * A query that runs before its definition counts: a replacement beside the old query, or a new one that a replacement reads.
 *
 * All that it stores is under an id which is marked as dropped, so a crash before the cut leaves nothing of it.
 */
import { attempt, Obstacle } from '../../planner/migration/obstacle.js';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import { type InputStats, inputsIn } from '../../runtime/messages/messages.js';
import type { QueryDefinition } from '../catalog/definitions.js';
import type { ReplacementStatus } from '../client/types.js';
import type { Graph } from '../graphs/graph.js';
import { DROPPED_QUERY, newGraphId } from '../graphs/graphs.js';
import type { Member } from '../graphs/member.js';
import { planEntry } from '../graphs/stored-plan.js';
import { Collection, publicTime } from '../results/collection.js';
import { Claim, Difference } from '../results/cut.js';
import { Forms, formOf } from '../results/forms.js';
import { assemble, memberFor, openToReads, pinnedTo } from '../service/assembly.js';
import type { QueryEntry } from '../service/entries.js';
import type { Service } from '../service/service.js';
import { donorOf, heritageOf, type Inherited, legacyOf } from './heritage.js';
import { reachOn } from './losses.js';
import { cannotRebuild, type Method, reread, type WarmedStep } from './methods.js';
import type { RunningEntry } from './step.js';

/** It is close once it gets within this long to where the old query was. The allowance doubles while it does not. */
const CLOSE_MILLIS = { first: 300, doubling: 5000 };

/** What a result lacks, and the first instant at which that no longer shows. */
export interface Gap {
  readonly what: string;
  readonly until: number;
}

/** How far the two queries had read at one moment. */
interface Mark {
  readonly at: number;
  readonly inputs: readonly InputStats[];
  readonly own: readonly InputStats[];
  readonly watermark: number;
}

export class Candidate {
  readonly step: WarmedStep;
  readonly old?: RunningEntry;
  /** For one that is new. */
  readonly entry?: QueryEntry;
  readonly member: Member;
  readonly graph: Graph;
  readonly difference?: Difference;
  /** On its changes since its first checkpoint that is kept. */
  bridge?: Claim;
  readonly warnings = new Set<string>();
  /** What it is doing, for the status. */
  stage = 'It is starting.';
  /** The first instant of which a run from state gives the whole result. */
  wholeFrom = -Infinity;
  private mark?: Mark;
  private trailingSince?: number;

  constructor(
    private readonly service: Service,
    readonly method: Method,
    readonly parents: readonly Candidate[],
  ) {
    const { step } = method;
    const { subject, planned } = step.query;
    [this.step, this.old] = [step, step.replaced];
    if (this.old) {
      this.member = this.tentativeMember(this.old);
      this.difference = new Difference(this.old.result, this.member.result);
    } else {
      const asSource = (): NonNullable<typeof step.version> => step.version as NonNullable<typeof step.version>;
      this.entry = assemble(service, step.created as QueryDefinition, subject, { plan: planned.plan, asSource });
      this.member = this.entry.member as Member;
    }
    this.graph = service.sharer.graphs.foundFor(this.member);
    if (this.member.takesFinalDecisions) for (const { member } of this.ancestors) member.patientFor.add(step.item.name);
  }

  get result(): Collection {
    return this.member.result;
  }

  get name(): string {
    return this.step.item.name;
  }

  get ancestors(): Candidate[] {
    return [...new Set(this.parents.flatMap((parent) => [parent, ...parent.ancestors]))];
  }

  get isFromState(): boolean {
    return this.method.obstacle === undefined;
  }

  async start(): Promise<void> {
    const { service, graph, member, method, result } = this;
    const { home } = member;
    await service.options.store.write({ put: [[[DROPPED_QUERY, home], home], planEntry(home, result.plan)] });
    if (this.isFromState) method.obstacle = await this.inherit();
    if (this.isFromState) return;
    if (this.step.action === 'replace') {
      this.step.action = 'rebuild';
      await reread(method);
    }
    await service.options.store.write({ put: await graph.parents.choose() });
    result.amend({ since: graph.parents.since, isOneRun: this.parents.length === 0 });
    graph.start(true, { latestAt: method.beginnings.createdAt });
    this.stage = 'It is reading its sources again.';
  }

  async inputs(): Promise<InputStats[]> {
    return inputsIn(await this.member.stats());
  }

  /** Whether it has caught up with the old query, and keeps up. To be asked again and again. */
  async isClose(): Promise<boolean> {
    const { old, member, result } = this;
    await this.difference?.follow();
    const [workers, inputs] = [await member.stats(), inputsIn((await old?.member.stats()) ?? [])];
    const own = inputsIn(workers);
    const reach = workers.find(({ watermark }) => watermark !== undefined)?.watermark ?? -Infinity;
    const now: Mark = { at: Date.now(), inputs, own, watermark: Math.min(reach, old?.result.watermark ?? Infinity) };
    const mark = this.mark ?? now;
    const isThere =
      own.length === result.plan.sources.length &&
      own.every((input) => this.hasRead(input, mark.inputs)) &&
      result.watermark >= mark.watermark &&
      (result.time !== null || result.rows.size === 0);
    this.mark = isThere ? now : mark;
    if (!isThere) return false;
    if (!this.isFromState && mark !== now) this.compareRejects(mark, now);
    this.trailingSince ??= now.at;
    const isClose =
      now.at - mark.at <= CLOSE_MILLIS.first * 2 ** ((now.at - this.trailingSince) / CLOSE_MILLIS.doubling);
    return isClose && !old?.result.isCatchingUp && (old?.result.watermark ?? Infinity) >= this.wholeFrom;
  }

  /** Whether it has read as much of a source as the old query had. */
  hasRead({ name, caughtUp, extent }: InputStats, before: readonly InputStats[]): boolean {
    const wanted = this.isReadByBoth(name) ? before.find((each) => each.name === name)?.extent.offsets : undefined;
    return caughtUp && extent.offsets >= (wanted ?? -Infinity);
  }

  /** Whether the old query reads the very same under this name. */
  isReadByBoth(name: string): boolean {
    const { old, result, service } = this;
    const [own, former] = [result.plan, old?.result.plan].map((plan) => {
      const source = plan?.sources.find((each) => each.name === name);
      return source && (service.entryOf(source) ?? service.resultOf(source));
    });
    return own === former;
  }

  /** Once it has read its sources. Those of the queries that it reads count too. */
  async gap(time: number): Promise<Gap | undefined> {
    const { method, result, old } = this;
    const [inputs, before] = [await this.inputs(), inputsIn((await old?.member.stats()) ?? [])];
    const own = method.losses.map(({ source, what, until }) => {
      const [input, former] = [inputs, before].map((all) => all.find(({ name }) => name === source.name));
      return { what, until: input ? until(input, former, time) : Infinity };
    });
    const inherited = await Promise.all(
      this.parents.map(async (parent) => {
        const gap = await parent.gap(time);
        const reach = reachOn(result.plan, parent.step.version as NonNullable<WarmedStep['version']>);
        return gap ? { what: gap.what, until: gap.until + reach } : [];
      }),
    );
    return [...own, ...inherited.flat()]
      .filter(({ until }) => until > -Infinity)
      .sort((a, b) => Number(b.until > a.until) - Number(b.until < a.until))[0];
  }

  /** Gives what the result would lack from the cut on, if that is accepted. Throws if it is not. */
  async checkGap(time: number): Promise<Gap | undefined> {
    const gap = await this.gap(time);
    if (!gap || gap.until <= time) return undefined;
    if (this.method.acceptsPartial) return gap;
    throw cannotRebuild(this.method, gap.what);
  }

  /** Afterwards no recovery goes back beyond what it has come to now. Gives false if that cannot be done for now. */
  async checkpoint(): Promise<boolean> {
    const { graph, result } = this;
    const time = result.watermark - 1;
    const claim = new Claim(result, () => time);
    const isSaved = await graph.supervisor.checkpoint();
    if (isSaved) await graph.supervisor.checkpointer?.forgetEarlier();
    (isSaved ? this.bridge : claim)?.release();
    if (isSaved) this.bridge = claim;
    return isSaved;
  }

  async status(): Promise<ReplacementStatus> {
    const inputs = await this.inputs();
    const lags = inputs.flatMap(({ lag }) => lag ?? []);
    const problem = inputs.find((each) => each.problem)?.problem ?? this.graph.supervisor.checkpointer?.status.problem;
    return {
      sql: this.step.item.sql,
      from: this.isFromState ? 'state' : 'sources',
      message: `A replacement is being warmed. ${problem ? `It is held up: ${problem}.` : this.stage}`,
      watermark: publicTime(this.result.watermark),
      rows: inputs.reduce((sum, { rows }) => sum + rows, 0),
      lag: lags.length > 0 ? lags.reduce((sum, each) => sum + each) : undefined,
    };
  }

  release(): void {
    this.difference?.close();
    this.bridge?.release();
  }

  /** If its definition is not to count after all. */
  async discard(): Promise<void> {
    const { service, member, result } = this;
    this.release();
    result.fail({ code: 'query_dropped', message: 'The replacement was called off.' });
    await service.sharer.graphs.dismiss(member);
    if (!service.isStopping) await service.sharer.graphs.eraseQuery(member.home);
  }

  /** Each run is compared with where the other was `before`, so that being a little ahead makes no difference. */
  private compareRejects(before: Mark, now: Mark): void {
    for (const { name, setAside, extent } of now.own) {
      const [oldBefore, ownBefore, old] = [before.inputs, before.own, now.inputs].map((all) =>
        this.isReadByBoth(name) ? all.find((each) => each.name === name) : undefined,
      );
      if (!oldBefore || !ownBefore || !old) continue;
      const again = `When ${this.name} read ${name} again, it`;
      if (ownBefore.setAside > old.setAside && ownBefore.extent.offsets <= old.extent.offsets)
        this.warnings.add(`${again} set aside rows that it had counted before. Its status says how many.`);
      if (setAside < oldBefore.setAside && extent.firstOffsets === old.extent.firstOffsets)
        this.warnings.add(`${again} counted rows that it had set aside before, such as late ones.`);
    }
  }

  private tentativeMember(old: RunningEntry): Member {
    const { service, step } = this;
    const { id, name, definition, sink } = old;
    const { subject, planned } = step.query;
    // The cut and the bridge are made from its log, so that must have all that its rows have.
    const plan: PhysicalPlan = { ...planned.plan, keepsUnshown: true };
    const home = newGraphId();
    const result = new Collection(id, name, plan, service.options, {
      logId: home,
      forms: new Forms(formOf(plan, step.version)),
    });
    const own = pinnedTo(subject.reading?.catalog ?? service.catalog, subject, plan.sources);
    const member = memberFor(service, result, own, definition, sink !== undefined);
    [member.home, member.isTentative] = [home, true];
    for (const reader of old.member.patientFor) member.patientFor.add(reader);
    if (!step.version) return member;
    service.results.set(step.version, result);
    openToReads(service, result, { indexes: indexesFor(old, plan) });
    return member;
  }

  /** Gives the obstacle, if it meets one after all. */
  private async inherit(): Promise<string | undefined> {
    const { service, graph, member, result } = this;
    const { member: old } = this.old as RunningEntry;
    const { supervisor, parents } = old.graph ?? {};
    if (!supervisor?.checkpointer || !parents) return 'it has no state for now';
    this.stage = "It is taking over the running query's state.";
    await supervisor.checkpoint();
    const donor = await donorOf(old);
    return supervisor.checkpointer.lend(async (checkpoint) => {
      const legacy = attempt(
        (): Inherited =>
          legacyOf(checkpoint, result.plan, heritageOf(service, checkpoint.plan, result.plan, donor), [
            parents,
            graph.parents,
          ]),
      );
      if (legacy instanceof Obstacle) return legacy.message;
      await service.options.store.write({ put: graph.parents.all.flatMap(({ entries }) => entries) });
      member.rejects.restore(old.rejects.save());
      result.amend({ firstRow: old.result.origin.firstRow, isOneRun: false });
      this.wholeFrom = legacy.wholeFrom;
      // The checkpoint's files must stay until the workers have read them.
      await new Promise<void>((done) => {
        graph.start(true, {}, { ...legacy, inherit: (run, begun) => legacy.inherit(run, begun).finally(done) });
        void graph.supervisor.ended.then(done);
      });
      this.stage = "It has the running query's state, and is catching up.";
      return undefined;
    });
  }
}

/** Those whose columns the new plan still has. */
export function indexesFor(
  { definition, result }: QueryEntry,
  { columns }: PhysicalPlan,
): NonNullable<QueryDefinition['indexes']> {
  const placeOf = (at: number): number =>
    columns.findIndex(({ name }) => name.toLowerCase() === result.plan.columns[at].name.toLowerCase());
  return (definition.indexes ?? [])
    .map((index) => ({ ...index, columns: index.columns.map(placeOf) }))
    .filter((index) => !index.columns.includes(-1));
}
