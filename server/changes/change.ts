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
import { formatTimestamp } from '../../runtime/values/timestamps.js';
import type { FileAccess } from '../catalog/source-checks.js';
import type { Cut } from '../results/cut.js';
import type { Entry, QueryEntry } from '../service/entries.js';
import { startOf } from '../service/history-status.js';
import type { Service } from '../service/service.js';
import { WeirError } from '../weir-error.js';
import { follow, showCuts } from './aftermath.js';
import { Candidate, type Gap } from './candidate.js';
import { Draft } from './draft.js';
import { Hold } from './hold.js';
import { chooseMethods, type Method } from './methods.js';
import { checkUndisturbed, conflict, type Marks, marksOf, mayCut } from './obstacles.js';
import { Resolution } from './resolution.js';
import { checkResources } from './resources.js';
import { removal, renaming, renewOrigins, rewriting } from './rewrites.js';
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
  private readonly marks: Marks;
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
    this.marks = marksOf(service);
  }

  static async begin(service: Service, request: ChangeRequest): Promise<Change> {
    const draft = new Draft(service.catalog);
    await request.write(draft);
    const resolution = await Resolution.of(service, draft, request.files);
    const change = new Change(service, resolution, await chooseMethods(resolution));
    const error = change.steps.find((step) => step.error)?.error;
    if (error && !request.isDryRun) throw error;
    if (!error) request.check?.(resolution);
    if (!error) await checkResources(resolution);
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
      if (
        close.every(Boolean) &&
        (await Promise.all(this.candidates.map((each) => mayCut(this.service, each)))).every(Boolean)
      )
        return;
      await sleep(millis);
    }
  }

  private async cut(): Promise<void> {
    const { service, candidates } = this;
    this.checkAlive();
    checkUndisturbed(this.resolution, this.marks);
    if (!(await Promise.all(candidates.map((each) => mayCut(this.service, each)))).every(Boolean)) return;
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
    await showCuts(service, this.candidates);
    for (const part of parts) await part.tidy?.();
    await follow(this.resolution);
  }
}

function sinceText({ definition }: QueryEntry): string {
  const time = definition.replaced?.at;
  return time === undefined ? '' : `, from ${formatTimestamp(time)} on`;
}
