/** Answers what the readers of a named query ask about the run behind it. */
import { stat } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { isTimeless } from '../../planner/logical/catalog.js';
import type { Source } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import type { KafkaSettings } from '../../runtime/connectors/kafka/settings.js';
import { POLL_MILLIS } from '../../runtime/connectors/reader.js';
import { isReadAsTimeless } from '../../runtime/intake/timeless.js';
import { type InputStats, inputsIn } from '../../runtime/messages/messages.js';
import { QueryFailure } from '../../runtime/query-failure.js';
import type { Following } from '../../runtime/time/progress.js';
import { dependsOnPatience } from '../../runtime/time/rules.js';
import type { Member } from '../graphs/member.js';
import type { Activity, Producer, Repetition } from '../results/producer.js';
import { type Host, QueryRun } from '../runs/query-run.js';
import { Signal } from '../signal.js';

const TOPIC_MILLIS = 3000;

export class QueryProducer implements Producer {
  private asked?: { readonly at: number; readonly answer: Promise<Activity> };
  /** The watermark that its sources allowed when it had first read them to their ends. */
  private present?: number;

  constructor(
    private readonly host: Host & { readonly options: KafkaSettings },
    private readonly member: Member,
    /** Not known for a query from before format 6. */
    private readonly createdAt?: number,
  ) {}

  /** Its sources must still have all their rows, and the wall clock must not have moved any of those in time. */
  async isRepeatable(presentOnly = false): Promise<boolean | undefined> {
    const { result } = this.member;
    await result.restored;
    const { plan, origin } = result;
    if (!origin.isOneRun || origin.since > -Infinity || plan.knobs) return false;
    const inputs = inputsIn(await this.member.stats());
    if (inputs.length < plan.sources.length && result.watermark > -Infinity)
      return result.failure || this.member.isPaused ? false : undefined;
    const isPunctual = ({ name, late }: InputStats): boolean =>
      late === 0 || !plan.sources.some((source) => source.name === name && dependsOnPatience(source));
    if (!this.isAsItBegan(presentOnly) && !inputs.every(isPunctual)) return false;
    const isOfTables = presentOnly && plan.kind === 'relation' && plan.sources.every(isTimeless);
    const answers = await Promise.all(
      plan.sources.map((source) =>
        this.givesTheSame(
          source,
          inputs.find(({ name }) => name === source.name),
          isOfTables,
        ),
      ),
    );
    return answers.includes(false) ? false : answers.every(Boolean) || undefined;
  }

  repeat(): Repetition {
    const waiting: { readonly batch: Batch; readonly taken: () => void }[] = [];
    const news = new Signal();
    const run = new QueryRun(
      this.host,
      this.member.result.plan,
      { isPatient: this.member.result.origin.wasPatient === true || !this.isAsItBegan(false) },
      {
        rows: (batch) => new Promise<void>((taken) => waiting.push({ batch, taken })),
        progress: () => news.notify(),
      },
    );
    let told = -Infinity;
    return {
      next: async () => {
        if (waiting.length === 0 && run.watermark <= told) await news.wait(POLL_MILLIS);
        const first = waiting.shift();
        if (!first && run.failure) throw new QueryFailure(run.failure.code, run.failure.message);
        first?.taken();
        told = first ? first.batch.lastStart + 1 : run.watermark;
        return { batch: first?.batch, watermark: told };
      },
      close: () => run.stop({ code: 'enough', message: 'It is no longer needed.' }),
    };
  }

  /** Its readers share one answer for a moment. */
  activity(): Promise<Activity> {
    if (!this.asked || Date.now() - this.asked.at >= POLL_MILLIS / 2)
      this.asked = { at: Date.now(), answer: this.findActivity() };
    return this.asked.answer;
  }

  /** Whether it was as patient as at first for all the changes that must be computed again, or `throughout`. */
  private isAsItBegan(throughout: boolean): boolean {
    const { origin, changes } = this.member.result;
    return origin.switchedAt === undefined || (!throughout && changes.droppedThrough < origin.switchedAt);
  }

  private async givesTheSame(
    source: Source,
    input: InputStats | undefined,
    asOfNow: boolean,
  ): Promise<boolean | undefined> {
    const { host, member, createdAt } = this;
    const {
      plan: { sources },
      origin,
    } = member.result;
    const { connector, onLate, timeColumn } = source;
    const isPunctual = !input || (input.late === 0 && (onLate === 'count' || input.setAside === 0));
    const wasNeverLed = isPunctual || (!origin.wasPushed && sources.filter((each) => !isTimeless(each)).length === 1);
    switch (connector.kind) {
      case 'embedded': {
        const { entries } = host.entryOf(source)?.log ?? {};
        if (entries?.head.firstRow !== 0) return false;
        const lastWritten = (): number => entries.entry(entries.head.entries - 1)?.storedAt ?? -Infinity;
        return isTimeless(source) ? asOfNow || lastWritten() <= (createdAt ?? -Infinity) : wasNeverLed;
      }
      case 'file': {
        const { mtimeMs = Infinity } = await stat(connector.path).catch(() => ({ mtimeMs: undefined }));
        return (
          Math.floor(mtimeMs) <= (createdAt ?? Number.MAX_VALUE) && (isTimeless(source) || timeColumn !== undefined)
        );
      }
      case 'kafka': {
        if (isTimeless(source) || connector.start === 'latest' || !isPunctual || input?.extent.isJudged) return false;
        // The main thread has no other use for Kafka's client, which takes a while to load.
        const { lengthIfWhole } = await import('../../runtime/connectors/kafka/whole-topic.js');
        const isWhole = lengthIfWhole(connector.topic, host.options).then(
          (length) => length !== undefined && length >= (input?.extent.offsets ?? 0),
          () => undefined,
        );
        return Promise.race([isWhole, sleep(TOPIC_MILLIS, undefined, { ref: false })]);
      }
      case 'result': {
        const parent = host.resultOf(source);
        if (isReadAsTimeless(source, sources)) return connector.isConstant;
        return wasNeverLed && (parent?.changes.droppedThrough === -Infinity || parent?.producer?.isRepeatable(asOfNow));
      }
      default:
        return false;
    }
  }

  private async findActivity(): Promise<Activity> {
    const { member, host } = this;
    const { result } = member;
    const { sources } = result.plan;
    // Its readers must not go on without it.
    if (member.isPaused)
      return { watermark: result.watermark, isCaughtUp: true, isLive: false, isSilent: false, active: [] };
    const stats = inputsIn(await member.stats());
    const inputs = await Promise.all(
      sources.map(async (source): Promise<Activity & { readonly isTimed: boolean }> => {
        const {
          caughtUp = false,
          watermark = -Infinity,
          extent,
        } = stats.find(({ name }) => name === source.name) ?? {};
        const parent = await host.resultOf(source)?.producer?.activity();
        const isTimed = !isReadAsTimeless(source, sources) && (parent?.watermark ?? watermark) < Infinity;
        if (parent) return { ...parent, isCaughtUp: caughtUp, isTimed };
        const { isLive = false, active = [source.name], follows } = extent ?? {};
        return { watermark, isCaughtUp: caughtUp, isLive, isSilent: active.length === 0, follows, active, isTimed };
      }),
    );
    const timed = inputs.filter(({ isTimed }) => isTimed);
    const reach = timed.length > 0 ? Math.min(...timed.map((input) => input.watermark)) : -Number.MAX_VALUE;
    const hasRead = inputs.every(({ isCaughtUp }) => isCaughtUp);
    if (hasRead) this.present ??= reach;
    const { watermark } = result;
    return {
      watermark,
      isCaughtUp: watermark === Infinity || (hasRead && watermark >= (this.present ?? Infinity)),
      isLive: timed.some(({ isLive }) => isLive),
      isSilent: hasRead && timed.length > 0 && timed.every(({ isSilent }) => isSilent) && watermark >= reach,
      follows: followingOfAll(timed.map(({ follows }) => follows)),
      active: timed.flatMap(({ active }) => active),
    };
  }
}

function followingOfAll(all: readonly (Following | undefined)[]): Following | undefined {
  if (!all.every((each) => each !== undefined)) return undefined;
  return { behind: Math.max(0, ...all.map(({ behind }) => behind)), upTo: Math.min(...all.map(({ upTo }) => upTo)) };
}
