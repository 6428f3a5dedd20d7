/** Finds what must be done to each object for the catalog to become a draft. It plans and checks, but changes nothing. */

import { matches, type Catalog as PlannerCatalog } from '../../planner/logical/catalog.js';
import type { SinkDefinition } from '../../planner/logical/define-sink.js';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { PlannedQuery } from '../../planner/plan-query.js';
import { SqlError } from '../../planner/sql/sql-error.js';
import { bindSubject, type Subject } from '../adaptation/replanning.js';
import type { FileAccess } from '../catalog/source-checks.js';
import { subjectOf } from '../service/assembly.js';
import type { Entry, QueryEntry } from '../service/entries.js';
import { newDefinition, type QueryStatement } from '../service/lifecycle.js';
import { settingsFrom } from '../service/options.js';
import type { Service } from '../service/service.js';
import type { Draft } from './draft.js';
import { type Item, kindOf } from './item.js';
import { checkSinkGoesOn, type Surroundings, whyReplaced } from './readers.js';
import { same } from './same.js';
import { checkedSink, checkSinkOn, parentOfSink, planOf, sinkCannotFollow, successorOf } from './sink-steps.js';
import { checkEmpty, resolveSource } from './source-steps.js';
import { ancestorsOf, isReplacement, type RunningEntry, type Step } from './step.js';

export class Resolution implements Surroundings {
  readonly catalog: PlannerCatalog;
  /** Each after those that it reads. */
  private readonly resolved = new Map<Item, Step>();
  private readonly underWay = new Set<Item>();
  private readonly byEntry: ReadonlyMap<Entry | undefined, Item>;

  /** Those that are `between` two that are replaced must be too, since the second reads the first through them. */
  private constructor(
    readonly service: Service,
    readonly draft: Draft,
    readonly files: FileAccess,
    private readonly between: ReadonlySet<Item>,
  ) {
    this.byEntry = new Map(draft.items.map((item) => [item.entry, item]));
    this.catalog = {
      names: () => draft.names(),
      find: (name) => {
        const item = draft.get(name.text);
        return item && matches(name, item.name) ? this.resolved.get(item)?.readable : undefined;
      },
    };
  }

  static async of(service: Service, draft: Draft, files: FileAccess, between = new Set<Item>()): Promise<Resolution> {
    const resolution = new Resolution(service, draft, files, between);
    for (const item of draft.items) await resolution.resolve(item);
    const needed = new Set(resolution.steps.filter(isReplacement).flatMap((step) => [step, ...ancestorsOf(step)]));
    const more = [...needed].filter(
      (step) => !step.query && !step.error && !between.has(step.item) && ancestorsOf(step).some(isReplacement),
    );
    if (more.length > 0)
      return Resolution.of(service, draft, files, new Set([...between, ...more.map(({ item }) => item)]));
    for (const step of needed) step.isWarmed = step.query !== undefined;
    return resolution;
  }

  get steps(): Step[] {
    return [...this.resolved.values()];
  }

  stepOf(item: Item | undefined): Step | undefined {
    return item && this.resolved.get(item);
  }

  stepNamed(name: string): Step | undefined {
    const entry = this.service.catalog.get(name);
    return entry && this.stepOf(this.byEntry.get(entry));
  }

  /** Refuses the step if `work` throws an error about SQL. */
  async attempt(step: Step, work: () => Promise<void> | void): Promise<void> {
    try {
      if (!step.error) await work();
    } catch (error) {
      if (!(error instanceof SqlError)) throw error;
      const cause = ancestorsOf(step).find(({ item, action }) => item.isTouched && action !== 'keep');
      [step.action, step.error] = ['refuse', step.item.placed(error, cause?.item.at ?? 0)];
    }
  }

  private async resolve(item: Item): Promise<Step> {
    const known = this.resolved.get(item);
    if (known) return known;
    if (this.underWay.has(item))
      throw item.refusal(
        'invalid_query',
        `${item.name} would read its own result.`,
        'Read what it is made from instead.',
      );
    this.underWay.add(item);
    const parents: Step[] = [];
    for (const parent of new Set(item.uses.flatMap((name) => this.draft.get(name) ?? [])))
      parents.push(await this.resolve(parent));
    const step: Step = { item, parents, action: 'keep', warnings: [], readable: readableAs(item) };
    const refused = parents.find(({ error }) => error);
    if (refused && (!item.entry || !item.says(item.entry.sql))) [step.action, step.error] = ['refuse', refused.error];
    else if (item.isSource && item.isTouched)
      await this.attempt(step, () => resolveSource(this.service, step, this.files));
    else if (!item.isSource && !refused) await this.attempt(step, () => this.resolveQuery(step));
    if (step.action === 'keep' && item.entry && item.name !== item.entry.name)
      [step.action, step.detail] = ['alter', `was called ${item.entry.name}`];
    this.resolved.set(item, step);
    return step;
  }

  private async resolveQuery(step: Step): Promise<void> {
    const { item } = step;
    const { entry } = item;
    if (entry?.kind !== 'query' || (item.isTouched && kindOf(entry) !== item.kind))
      return this.create(step, entry && `it becomes a ${item.kind}`);
    const reason = this.whyChanged(step, entry);
    const isChanged = reason !== undefined || (item.isTouched && !item.says(this.draft.runningText(item)));
    if (!isChanged) return checkSinkOn(this, entry);
    if (this.service.options.isScript) return this.create(step, reason);
    if (entry.bookmarks)
      throw item.refusal(
        'unsupported',
        `${item.name} cannot be started, so there is nothing to go on from.`,
        'DROP it first.',
      );
    return entry.sink
      ? this.resolveSink(step, entry, reason)
      : this.replace(step, entry as RunningEntry, reason as string);
  }

  /** Why its result is to be another, if it is. */
  private whyChanged({ item, parents }: Step, entry: QueryEntry): string | undefined {
    const hasOwnQuery = !entry.sink || entry.member !== undefined;
    if (item.isDeclared && !item.readsAs(this.draft.runningText(item))) return 'its SQL differs';
    if (item.isDeclared && hasOwnQuery && !same(item.settings, settingsFrom(entry.definition.settings)))
      return 'its settings differ';
    if (item.leavesGraph) return 'it leaves a shared plan';
    if (this.between.has(item)) return 'it stands between two queries that are replaced';
    const reason =
      parents.some(({ action }) => action !== 'keep') || entry.definition.standsAlone
        ? whyReplaced(entry, item.isDeclared, this)
        : undefined;
    if (reason || !item.isDeclared || !entry.member) return reason;
    // The letter case of a column's name, and what * stands for, do not show in the text.
    const { plan } = entry.result;
    const isPresent = plan.sources.every((source) => this.service.catalog.isPresent(source));
    if (item.sql === entry.sql && isPresent && parents.every(({ version }) => !version)) return undefined;
    const { connector, columns } = bindSubject(this.service.environment, this.subjectOf(item)).asSource(item.name);
    const shown = columns.slice(0, connector.kind === 'result' ? connector.shown : undefined);
    const [before, after] = [plan.columns, shown].map((each) => each.map(({ name, type }) => [name, type]));
    return same(before, after) ? undefined : 'its columns differ';
  }

  private subjectOf(item: Item): Subject {
    const { name, isNamed, settings, kind, sql } = item;
    const definition = { ...newDefinition(sql, isNamed ? name : undefined, settings), id: name };
    const subject = subjectOf(definition, (item.statement as QueryStatement).query, settings, kind === 'sink');
    return { ...subject, reading: { ...subject.reading, catalog: this.catalog } };
  }

  private async plan(item: Item): Promise<NonNullable<Step['query']>> {
    const subject = this.subjectOf(item);
    return { subject, planned: await this.service.plan(subject) };
  }

  private async create(step: Step, reason: string | undefined, query?: Step['query']): Promise<void> {
    const { service } = this;
    const { item } = step;
    const { name, sql, settings, isNamed, entry } = item;
    if (entry) checkEmpty(item, entry, reason as string);
    const parent = parentOfSink(step);
    step.query = parent ? undefined : (query ?? (await this.plan(item)));
    const plan = parent ? planOf(parent) : (step.query?.planned.plan as PhysicalPlan);
    if (item.kind === 'sink') step.sink = checkedSink(this, step, plan);
    const target = step.sink?.target;
    step.created = {
      ...newDefinition(sql, isNamed ? name : undefined, settings),
      ...(!isNamed && !entry && { id: name }),
      sequence: service.sequence++,
      uses: step.parents.map((each) => each.item.name),
      path: target?.kind === 'file' ? target.path : undefined,
      temporary: entry?.kind === 'query' ? entry.definition.temporary : undefined,
    };
    [step.action, step.detail, step.ousted] = [
      entry ? 'rebuild' : 'create',
      reason && `${reason}, and it starts anew`,
      entry,
    ];
    this.show(step, step.query?.planned);
  }

  private show(step: Step, planned: PlannedQuery | undefined, version?: number): void {
    const { name, kind, statement, settings } = step.item;
    if (kind !== 'view' || !planned) {
      step.readable = undefined;
      return;
    }
    step.version = this.service.options.isScript
      ? undefined
      : { ...planned.asSource(name), ...(version && { version }) };
    step.readable = { kind: 'view', name, query: (statement as QueryStatement).query, settings, result: step.version };
  }

  private async replace(step: Step, entry: RunningEntry, reason: string): Promise<void> {
    const { item } = step;
    const query = await this.plan(item);
    const [old, { plan }] = [entry.result.plan, query.planned];
    const origins = this.service.catalog.originsOf(old.sources);
    const ends = entry.result.watermark === Infinity || origins.every(({ source }) => source.connector.kind === 'file');
    const obstacle = ends
      ? 'it ends with its files'
      : old.kind !== plan.kind && `it comes to give ${plan.kind === 'events' ? 'events' : 'a relation'}`;
    if (obstacle && entry.sink) throw sinkCannotFollow(item, obstacle);
    if (obstacle) return this.create(step, obstacle, query);
    if (old.knobs || plan.knobs || plan.sampling)
      throw item.refusal(
        'unsupported',
        'A query with elastic windows or ONLINE cannot be replaced while it runs.',
        `DROP ${item.name} first.`,
      );
    [step.action, step.detail, step.query, step.replaced] = ['rebuild', reason, query, entry];
    this.show(step, query.planned, entry.versions.length);
  }

  /** One that has itself changed. */
  private async resolveSink(step: Step, entry: QueryEntry, reason: string | undefined): Promise<void> {
    const { item } = step;
    const parent = parentOfSink(step);
    const plan = parent ? planOf(parent) : (await this.plan(item)).planned.plan;
    const after = successorOf(this, step, entry, plan);
    if (!after) return this.create(step, 'it writes elsewhere');
    if (entry.member) {
      if (reason) await this.replace(step, entry as RunningEntry, reason);
    } else if (!parent || parent.ousted || parent.item.entry !== this.service.catalog.get(entry.result.id))
      throw sinkCannotFollow(item, parent?.ousted ? `${parent.item.name} is made anew` : 'it would read another query');
    checkSinkGoesOn(item.name, entry.sink?.definition as SinkDefinition, entry.result.plan, plan, item.at ?? 0);
    step.sink = after;
    if (!step.replaced) [step.action, step.detail] = ['alter', 'has other options'];
  }
}

/** What it is now, under the name that it is to have. */
function readableAs({ entry, name }: Item): Step['readable'] {
  const renamed = <Named extends { readonly name: string }>(each: Named): Named =>
    each.name === name ? each : { ...each, name };
  if (entry?.kind === 'source') return renamed(entry.source);
  const view = entry?.view && renamed(entry.view);
  return view?.result && view !== entry?.view ? { ...view, result: renamed(view.result) } : view;
}
