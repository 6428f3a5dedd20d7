/**
 * Keeps a server's queries within its memory and processors. It refuses a new query that would not fit, and shrinks or
 * opens all elastic windows together whenever a query comes or goes, or a stream's rate drifts.
 */

import { setImmediate } from 'node:timers/promises';
import { formatBytes } from '../../planner/cost/figures.js';
import { BEST, type Quality } from '../../planner/logical/knobs.js';
import { bestQuality, type Demand, fits, total, WORST } from '../../planner/physical/demand.js';
import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import { sum } from '../../planner/sum.js';
import type { InputStats, WorkerStats } from '../../runtime/messages/messages.js';
import { inputsIn } from '../../runtime/messages/messages.js';
import { Turns } from '../turns.js';
import { WeirError } from '../weir-error.js';
import type { PlanningHost, Subject } from './replanning.js';
import { ResourceDemand } from './resource-demand.js';

/** The rest is for the model's error, and for the time that a window takes to shrink. */
const USABLE = 0.8;
/** A rate is measured over this many rows, and has drifted once it differs by this factor. */
const [ROWS_PER_MEASURE, DRIFT] = [500, 1.2];
/** Sockets get their turn after this long. */
const SLICE_MILLIS = 10;

export interface Governed {
  readonly subject: Subject;
  readonly plan: PhysicalPlan;
  readonly isOver: boolean;
  stats(): Promise<readonly WorkerStats[]>;
  tune(quality: Quality): void;
  /** Frees the memory of windows that have shrunk. */
  tidy(): void;
}

export interface Admission {
  readonly quality: Quality;
  readonly demand?: ResourceDemand;
}

interface Flow {
  rate?: number;
  /** Where a query that reads it was when the measure began. */
  since?: { readonly reader: Governed; readonly rows: number; readonly watermark: number };
}

export class Governor {
  quality = BEST;
  /** Of the queries that count, at that quality. */
  demand: Demand = { bytes: 0, cores: 0 };
  private readonly demands = new Map<Governed, ResourceDemand>();
  /** The bytes that growing queries were last seen to hold. */
  private readonly held = new WeakMap<Governed, number>();
  private readonly flows = new Map<Source, Flow>();
  private readonly turns = new Turns();
  private isStale = false;

  /** Without any `limits` that the operator has set, nothing is refused, and only elastic queries count. */
  constructor(
    private readonly host: PlanningHost,
    private readonly limits: Partial<Demand> = {},
  ) {}

  /** Gives the quality at which the query is to start, and turns the others down to it. */
  admit(subject: Subject, plan: PhysicalPlan): Promise<Admission> {
    if (!this.counts(plan)) return Promise.resolve({ quality: BEST });
    const demand = this.demandOf({ subject, plan });
    return this.turns.take(async () => {
      const [own, others] = [await demand.at(WORST), await this.demandAt(WORST)];
      if (this.isLimited && !fits(total([own, others]), this.budget)) this.refuse(own, others, plan);
      return { quality: await this.balance(demand), demand };
    });
  }

  add(member: Governed, demand?: ResourceDemand): void {
    if (!this.counts(member.plan)) return;
    this.demands.set(member, demand ?? this.demandOf(member));
    this.isStale ||= !demand;
  }

  /** Its settings or its input have changed. */
  reconsider(member: Governed): void {
    if (!this.demands.has(member)) return;
    this.demands.set(member, this.demandOf(member));
    this.isStale = true;
  }

  remove(member: Governed): void {
    this.isStale = this.demands.delete(member) || this.isStale;
  }

  /** To be called every few seconds. */
  review(): Promise<void> {
    return this.turns.take(async () => {
      for (const member of this.demands.keys()) {
        if (member.isOver) this.remove(member);
        else member.tidy();
      }
      await this.measureRates();
      await this.measureGrowth();
      if (this.isStale) await this.balance();
    });
  }

  private get budget(): Demand {
    return { bytes: USABLE * this.host.environment.memoryLimit, cores: USABLE * (this.limits.cores ?? Infinity) };
  }

  private get isLimited(): boolean {
    return (this.limits.bytes ?? this.limits.cores) !== undefined;
  }

  private demandOf({ subject, plan }: Pick<Governed, 'subject' | 'plan'>): ResourceDemand {
    return new ResourceDemand(this.host, subject, plan, this.flows);
  }

  private counts({ knobs }: PhysicalPlan): boolean {
    return this.isLimited || knobs !== undefined;
  }

  private async balance(newcomer?: ResourceDemand): Promise<Quality> {
    this.isStale = false;
    const demandAt = async (quality: Quality): Promise<Demand> =>
      total([await this.demandAt(quality), ...(newcomer ? [await newcomer.at(quality)] : [])]);
    ({ quality: this.quality, demand: this.demand } = await bestQuality(demandAt, this.budget));
    for (const member of this.demands.keys()) member.tune(this.quality);
    return this.quality;
  }

  private async demandAt(quality: Quality): Promise<Demand> {
    const all: Demand[] = [];
    let sliceEnd = performance.now() + SLICE_MILLIS;
    for (const [member, demand] of [...this.demands]) {
      const { bytes, cores } = await demand.at(quality);
      all.push({ bytes: Math.max(bytes, this.held.get(member) ?? 0), cores });
      if (performance.now() > sliceEnd) sliceEnd = (await setImmediate(performance.now())) + SLICE_MILLIS;
    }
    return total(all);
  }

  /** One query that reads a stream speaks for all. */
  private async measureRates(): Promise<void> {
    const readers = new Map<Source, Governed>();
    for (const member of this.demands.keys())
      for (const source of member.plan.sources)
        if (source.kind === 'stream' && !readers.has(source)) readers.set(source, member);
    for (const source of this.flows.keys()) if (!readers.has(source)) this.flows.delete(source);
    const drifted = new Set<Source>();
    const measures = [...readers].map(async ([source, reader]) => {
      const input = inputsIn(await reader.stats()).find(({ name }) => name === source.name);
      if (input && Number.isFinite(input.watermark) && this.hasDrifted(source, reader, input)) drifted.add(source);
    });
    await Promise.all(measures);
    for (const member of this.demands.keys())
      if (member.plan.sources.some((source) => drifted.has(source))) this.reconsider(member);
  }

  private hasDrifted(source: Source, reader: Governed, { rows, watermark }: InputStats): boolean {
    const flow = this.flows.get(source) ?? {};
    const { rate, since } = flow;
    this.flows.set(source, flow);
    const isComparable = since?.reader === reader && rows >= since.rows && watermark >= since.watermark;
    const [count, seconds] = isComparable ? [rows - since.rows, (watermark - since.watermark) / 1000] : [0, 0];
    const isEnough = seconds > 0 && Math.max(count, (rate ?? 0) * seconds) >= ROWS_PER_MEASURE;
    if (isEnough || !isComparable) flow.since = { reader, rows, watermark };
    // A stream that was empty when its queries came can by now be sampled.
    if (!since && rows >= ROWS_PER_MEASURE) return true;
    const measured = Math.max(1, count) / seconds;
    if (!isEnough || (rate && Math.max(measured / rate, rate / measured) < DRIFT)) return false;
    flow.rate = measured;
    return true;
  }

  private async measureGrowth(): Promise<void> {
    const growing = [...this.demands].filter(
      ([{ subject }, { grows }]) => grows && subject.settings.spill !== 'expected',
    );
    const measures = growing.map(async ([member]) => {
      const bytes = sum(
        (await member.stats()).flatMap(({ tasks }) => tasks),
        ({ stateBytes }) => stateBytes,
      );
      if (bytes < DRIFT * (this.held.get(member) ?? 0)) return;
      this.held.set(member, bytes);
      this.isStale = true;
    });
    await Promise.all(measures);
  }

  private refuse(own: Demand, others: Demand, { knobs }: PhysicalPlan): never {
    const isMemory = own.bytes + others.bytes > this.budget.bytes;
    const [needed, taken, usable] = [own, others, this.budget].map(({ bytes, cores }) =>
      isMemory ? formatBytes(bytes) : `${Number(cores.toPrecision(2))} cores`,
    );
    const flag = isMemory ? '--memory-limit' : '--cpu-limit';
    throw new WeirError(
      429,
      'insufficient_resources',
      `This query would need about ${needed}${knobs ? ' at the least' : ''}, and the others need ${taken}. Together they may use ${usable}, which is ${100 * USABLE}% of ${flag}.`,
      `Shorten its windows or make them elastic, as in RANGE MIN 1 HOUR, MAX 1 DAY; drop another query; ${isMemory ? "let it use the disk, by SET spill = 'expected'; " : ''}or raise ${flag}.`,
    );
  }
}
