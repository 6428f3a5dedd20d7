/**
 * Takes a running server from its catalog to a draft, wholly or not at all.
 *
 *     resolve   each object is planned and checked, and nothing changes
 *     warm      each replacement runs beside the old query, which goes on serving
 *     hold      once they are close, the old queries stop publishing until the replacements have passed them
 *     commit    one write stores every definition, and each result's difference
 *     follow    what is new is started, and what is dropped is cleared away
 *
 * Other statements run while it warms. One that gets in its way calls it off.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Source } from '../../planner/physical/plan.js';
import { hasJoin } from '../../planner/physical/properties.js';
import { SqlError } from '../../planner/sql/sql-error.js';
import { formatTimestamp } from '../../runtime/values/timestamps.js';
import type { Governed } from '../adaptation/governor.js';
import { checkMethod } from '../adaptation/refusals.js';
import type { FileAccess } from '../catalog/source-checks.js';
import type { Cut } from '../results/cut.js';
import { type Entry, failureOfEntry, type QueryEntry } from '../service/entries.js';
import { startOf } from '../service/history-status.js';
import { checkRoom, type QueryStatement, restartSink, strand, wantedBy } from '../service/lifecycle.js';
import { reviewPatience } from '../service/patience.js';
import type { Service } from '../service/service.js';
import { settleOptions } from '../service/source-options.js';
import { WeirError } from '../weir-error.js';
import { Candidate, type Gap } from './candidate.js';
import { Draft } from './draft.js';
import { Hold, pushTime, runningMemberOf } from './hold.js';
import { Item } from './item.js';
import { chooseMethods, type Method } from './methods.js';
import { whyReplaced } from './readers.js';
import { Resolution } from './resolution.js';
import { removal, renaming, renewOrigins, rewriting } from './rewrites.js';
import { checkEmpty } from './source-steps.js';
import type { Step } from './step.js';
import { adoption, type Switch, succession } from './switch.js';

const POLL_MILLIS = { first: 5, longest: 100 };

export interface ChangeRequest {
  readonly files: FileAccess;
  /** Writes the statements into the draft. */
  write(draft: Draft): Promise<void>;
  /** For what follows the definitions, once those are known to be sound. */
  check?(resolution: Resolution): void;
  readonly isDryRun?: boolean;
  /** Told if it is going to take a while. */
  warming?(): void;
}

export interface Outcome {
  readonly steps: readonly Step[];
  readonly dropped: readonly Entry[];
  readonly warnings: readonly string[];
}

/** A dry run gives refusals among its steps. Otherwise the first is thrown. Must not be called during a turn. */
export async function carryOut(service: Service, request: ChangeRequest): Promise<Outcome> {
  try {
    const change = await service.turns.take(() => Change.begin(service, request));
    await change.finish(request);
    return change;
  } finally {
    await service.sharer.startWaiting();
  }
}

class Change implements Outcome {
  readonly steps: readonly Step[];
  readonly dropped: readonly Entry[];
  readonly warnings: string[];
  private readonly candidates: Candidate[] = [];
  /** How each object stood when it began. */
  private readonly marks: ReadonlyMap<Entry, string>;
  private isCalledOff = false;
  private isStored = false;
  private hold?: Hold;

  private constructor(
    private readonly service: Service,
    private readonly resolution: Resolution,
    private readonly methods: readonly Method[],
  ) {
    const { draft, steps } = resolution;
    [this.steps, this.dropped, this.warnings] = [steps, draft.dropped, draft.warnings];
    this.marks = new Map(entriesOf(service).map((entry) => [entry, markOf(entry)]));
  }

  static async begin(service: Service, request: ChangeRequest): Promise<Change> {
    const draft = new Draft(service.catalog);
    await request.write(draft);
    const resolution = await Resolution.of(service, draft, request.files);
    const change = new Change(service, resolution, await chooseMethods(resolution));
    const error = change.steps.find((step) => step.error)?.error;
    if (error && !request.isDryRun) throw error;
    if (!error) request.check?.(resolution);
    if (!error) await change.checkResources();
    if (request.isDryRun) return change;
    // A replacement that is under way is no longer wanted, even if the SQL stays as it is.
    for (const { entry, isDeclared } of draft.items)
      if (isDeclared && entry?.kind === 'query') entry.replacement?.callOff();
    if (change.methods.length === 0) await change.commit([]);
    else change.enlist();
    return change;
  }

  async finish({ warming }: ChangeRequest): Promise<void> {
    const { service, candidates } = this;
    if (candidates.length === 0) return;
    warming?.();
    try {
      for (const candidate of candidates) await candidate.start();
      while (!this.isStored) {
        await this.catchUp();
        const saved = await Promise.all(candidates.map((candidate) => candidate.checkpoint()));
        await this.catchUp();
        if (saved.every(Boolean)) await service.turns.take(() => this.cut());
        else await sleep(POLL_MILLIS.longest);
      }
    } catch (error) {
      if (this.isStored) throw error;
      this.callOff();
      for (const candidate of candidates.toReversed()) await candidate.discard().catch(() => undefined);
      throw error;
    }
  }

  private async checkResources(): Promise<void> {
    const { service, steps, dropped } = this;
    const { governor, options } = service;
    const isQuery = (entry: Entry | undefined): boolean => entry?.kind === 'query';
    checkRoom(
      service,
      steps.filter(({ created, ousted }) => created && !isQuery(ousted)).length - dropped.filter(isQuery).length,
    );
    const admitted: Governed[] = [];
    try {
      for (const { subject, planned } of options.isScript ? [] : steps.flatMap(({ query }) => query ?? [])) {
        const { plan } = planned;
        await checkMethod(service, subject, plan);
        const { demand } = await governor.admit(subject, plan);
        admitted.push({
          subject,
          plan,
          isOver: false,
          stats: async () => [],
          tune: () => undefined,
          tidy: () => undefined,
        });
        governor.add(admitted[admitted.length - 1], demand);
      }
    } finally {
      for (const each of admitted) governor.remove(each);
    }
  }

  /** Each holds its parents' changes from now on, before any of them runs. */
  private enlist(): void {
    const { service, candidates } = this;
    for (const method of this.methods) {
      const parents = candidates.filter(({ step }) => method.step.parents.includes(step));
      const candidate = new Candidate(service, method, parents);
      candidates.push(candidate);
      candidate.old?.replacement?.callOff();
      if (candidate.old)
        candidate.old.replacement = { status: () => candidate.status(), callOff: () => this.callOff() };
    }
  }

  private callOff(): void {
    if (this.isCalledOff || this.isStored) return;
    this.isCalledOff = true;
    for (const { old } of this.candidates) if (old) old.replacement = undefined;
  }

  /** Throws if there is no point in going on. */
  private checkAlive(): void {
    const names = this.candidates.flatMap(({ old }) => old?.name ?? []).join(', ');
    if (this.service.isStopping)
      throw new WeirError(503, 'shutting_down', `The server is shutting down, so ${names} was not replaced.`);
    if (this.isCalledOff) throw conflict(`${names} was dropped or declared again`);
    const failed = this.candidates.find(({ result }) => result.failure);
    if (!failed?.result.failure) return;
    const { code, message } = failed.result.failure;
    throw new WeirError(422, code, `The new SQL of ${failed.name} has failed. ${message}`, 'Nothing was changed.');
  }

  private async catchUp(): Promise<void> {
    for (let millis = POLL_MILLIS.first; ; millis = Math.min(POLL_MILLIS.longest, millis * 1.2)) {
      this.checkAlive();
      const close = await Promise.all(this.candidates.map((candidate) => candidate.isClose()));
      if (close.every(Boolean) && (await Promise.all(this.candidates.map((each) => this.mayCut(each)))).every(Boolean))
        return;
      await sleep(millis);
    }
  }

  /** Throws if it never may. */
  private async mayCut(candidate: Candidate): Promise<boolean> {
    const { old, result, step } = candidate;
    if (!old) return true;
    const { watermark, changes, failure } = old.result;
    const gap = await candidate.gap(watermark);
    // The old query may only be behind.
    if (gap && gap.until > watermark && gap.until <= result.watermark && !failure) return false;
    await candidate.checkGap(watermark);
    for (const { names, time, isSettled } of changes.holds) {
      const readers = names.flatMap((name) => (this.service.catalog.get(name) as QueryEntry | undefined) ?? []);
      const [reader] = readers.filter((each) => !failureOfEntry(each));
      if (readers.length > 0 && failure && time >= watermark && watermark > -Infinity)
        throw step.item.refusal(
          'in_use',
          `${readers[0].name} has read more of ${old.name} than that gave after its restart.`,
          `Drop ${readers[0].name} first.`,
        );
      if (!reader || isSettled !== false) continue;
      if (reader.definition.paused)
        throw step.item.refusal(
          'in_use',
          `${reader.name} is paused while it is being backfilled from ${old.name}.`,
          'Resume it first.',
        );
      candidate.stage = `It waits until ${reader.name} has been backfilled.`;
      void reader.member?.graph?.supervisor.checkpoint();
      return false;
    }
    return true;
  }

  private async cut(): Promise<void> {
    const { service, candidates } = this;
    this.checkAlive();
    this.checkUndisturbed();
    if (!(await Promise.all(candidates.map((each) => this.mayCut(each)))).every(Boolean)) return;
    const hold = new Hold(service, candidates, () => this.checkAlive());
    this.hold = hold;
    try {
      if (!(await hold.take())) return;
      const cuts = new Map<Candidate, [Cut, Gap | undefined]>();
      for (const candidate of candidates) {
        const { old, difference } = candidate;
        if (old && difference)
          cuts.set(candidate, [await difference.cut(), await candidate.checkGap(old.result.watermark)]);
      }
      await hold.freeze();
      this.checkAlive();
      await this.commit(
        candidates.map((candidate) => {
          const own = cuts.get(candidate);
          const isRead = candidates.some(({ parents }) => parents.includes(candidate));
          return own ? succession(service, candidate, ...own, isRead) : adoption(service, candidate);
        }),
      );
    } finally {
      if (!this.isStored) hold.release();
    }
  }

  /** Throws if other statements have changed what it was resolved against. */
  private checkUndisturbed(): void {
    const { service, steps, dropped, marks, resolution } = this;
    const changing = steps.filter(({ item, action }) => item.isTouched || action !== 'keep');
    const concerned = [
      ...dropped,
      ...changing
        .flatMap(({ item, parents }) => [item, ...parents.map((each) => each.item)])
        .flatMap(({ entry }) => entry ?? []),
    ];
    const entries = new Set(entriesOf(service));
    const changed = concerned.find((entry) => !entries.has(entry) || markOf(entry) !== marks.get(entry));
    if (changed) throw conflict(`${changed.name} was changed`);
    const gone = [
      ...dropped,
      ...changing.flatMap(({ item: { entry, name }, ousted }) =>
        entry && (ousted || entry.name !== name) ? entry : [],
      ),
    ];
    for (const entry of entries) {
      if (markOf(entry) === marks.get(entry)) continue;
      const namesake = resolution.draft.get(entry.name);
      const isInTheWay =
        (namesake && namesake.entry !== entry && namesake.isTouched) ||
        (entry.kind === 'query' &&
          (gone.some(({ name }) => entry.uses.includes(name)) || whyReplaced(entry, false, resolution)));
      if (isInTheWay) throw conflict(`${entry.name} was created`);
      if (entry.kind === 'query' && entry.sink) resolution.checkSinkOn(entry);
    }
    for (const { item, ousted } of steps) if (ousted) checkEmpty(item, ousted, 'they came meanwhile');
  }

  private async commit(warmed: readonly Switch[]): Promise<void> {
    const { service, steps, dropped } = this;
    const { catalog, options } = service;
    const gone = [...dropped, ...steps.flatMap(({ ousted }) => ousted ?? []).reverse()];
    const parts = [
      ...gone.map((entry) => removal(service, entry)),
      ...[renaming(service, steps) ?? []].flat(),
      ...steps.flatMap((step) => (step.isWarmed ? [] : (rewriting(service, step) ?? []))),
      ...warmed,
    ];
    await options.store.write({
      put: [...parts.flatMap(({ put = [] }) => put), ...this.resolution.draft.notes],
      erase: parts.flatMap(({ erase = [] }) => erase),
      remove: parts.flatMap(({ remove = [] }) => remove),
    });
    this.isStored = true;
    for (const part of parts) part.take();
    renewOrigins(catalog);
    service.cuts++;
    for (const { old, name, isFromState } of this.candidates)
      if (old)
        service.log.info(
          { query: name, from: isFromState ? 'state' : 'sources', heldMillis: this.hold?.millis },
          `Replaced a query${sinceText(old)}.`,
        );
    for (const { step, warnings, old } of this.candidates)
      step.warnings.push(...warnings, ...(old ? startOf(service, old).warnings : []));
    await this.showCuts();
    for (const part of parts) await part.tidy?.();
    await this.follow();
  }

  /** A reader that also reads a quiet stream would show the difference only with that stream's next row. */
  private async showCuts(): Promise<void> {
    const { service } = this;
    const memberOf = (source: Source): ReturnType<typeof runningMemberOf> =>
      runningMemberOf(service, service.resultOf(source));
    for (const { old } of this.candidates) {
      const time = old?.definition.replaced?.at;
      for (const reader of old ? readersOf(service, old) : []) {
        const { member, sink } = reader;
        const isMended = failureOfEntry(reader)?.code === 'parent_failed';
        if (isMended && member) service.sharer.revive(member);
        if (isMended && sink) await restartSink(service, reader, sink.definition);
        if (time !== undefined) await pushTime(member, time + 1, 1, memberOf);
      }
    }
  }

  private async follow(): Promise<void> {
    const { service, steps, resolution } = this;
    const { catalog, sharer, options } = service;
    for (const { replaced, sink } of steps)
      if (
        replaced?.sink &&
        sink &&
        (replaced.sink.failure || JSON.stringify(sink.target) !== JSON.stringify(replaced.sink.definition.target))
      )
        await restartSink(service, replaced, sink);
    for (const member of reviewPatience(catalog)) if (!options.isScript) void sharer.notePatience(member);
    await settleOptions(service);
    const started = new Set<Step>();
    const failures: unknown[] = [];
    const start = async (step: Step | undefined): Promise<void> => {
      if (!step || started.has(step)) return;
      started.add(step);
      for (const parent of step.parents) await start(parent);
      await this.startNew(step).catch((error) => failures.push(error));
    };
    for (const each of resolution.draft.agenda)
      await (each instanceof Item ? start(resolution.stepOf(each)) : each().catch((error) => failures.push(error)));
    for (const step of steps) await start(step);
    if (failures.length > 0) throw failures[0];
  }

  private async startNew({ created: definition, isWarmed, item, query, version, warnings }: Step): Promise<void> {
    const { service } = this;
    if (!definition) return;
    const { catalog, options } = service;
    const plan = query?.planned.plan;
    // The plan of a join depends on statistics, which the script may have set since.
    const isCurrent =
      plan && !hasJoin(plan) && !options.isScript && plan.sources.every((source) => catalog.isPresent(source));
    const pending = isCurrent ? { definition, planned: query?.planned, source: version } : { definition };
    const wanted = {
      ...wantedBy(definition, item.statement as QueryStatement),
      pending,
      mayWait: true,
      isIdle: options.isScript,
    };
    try {
      const entry = isWarmed ? (catalog.get(definition.id) as QueryEntry) : await service.addQuery(wanted);
      warnings.push(...startOf(service, entry).warnings);
    } catch (error) {
      strand(service, definition, error as Error);
      throw error instanceof SqlError ? item.placed(error, 0) : error;
    }
  }
}

function entriesOf({ catalog }: Service): Entry[] {
  return [...catalog.sources, ...catalog.queries];
}

function markOf({ name, sql, versions, definition }: Entry): string {
  return JSON.stringify([
    name,
    sql,
    versions.length,
    definition.kind === 'query' && [definition.paused, definition.replaced?.home],
  ]);
}

/** At any remove, and each after one that it reads. */
function readersOf({ catalog }: Service, entry: QueryEntry): QueryEntry[] {
  const all = new Set([entry]);
  for (const each of all) for (const name of catalog.dependentsOf(each)) all.add(catalog.get(name) as QueryEntry);
  return [...all].slice(1);
}

function sinceText({ definition }: QueryEntry): string {
  const time = definition.replaced?.at;
  return time === undefined ? '' : `, from ${formatTimestamp(time)} on`;
}

function conflict(what: string): WeirError {
  return new WeirError(
    409,
    'conflict',
    `The change was called off, since ${what} while it was being warmed.`,
    'Nothing else was changed. Try again.',
  );
}
