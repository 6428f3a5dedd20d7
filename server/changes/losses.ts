/** What the sources of a query no longer have, of all that it would have read had it always run. */
import { isTimeless } from '../../planner/logical/catalog.js';
import { dependsOnOrder, lookbackOn } from '../../planner/migration/lookback.js';
import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import { isReadAsTimeless } from '../../runtime/intake/timeless.js';
import { type InputStats, inputsIn } from '../../runtime/messages/messages.js';
import { formatTimestamp } from '../../runtime/values/timestamps.js';
import type { Member } from '../graphs/member.js';
import { Parents } from '../results/parents.js';
import type { Service } from '../service/service.js';
import { wholeFrom } from '../sharing/seam.js';
import { WeirError } from '../weir-error.js';

/** A query that has just been started is given this long to say where its sources began. */
const OPENING_MILLIS = 3000;

export interface Loss {
  readonly source: Source;
  readonly what: string;
  /** Whether the result would show it for ever. */
  readonly isLasting: boolean;
  /** The first instant at which it no longer does, once the source has been read. `old` is the input of the query that is at `time`. */
  until(input: InputStats, old: InputStats | undefined, time: number): number;
}

/** How far back on a source a plan looks, by itself and together with those that read it. */
interface Reach {
  readonly own: number;
  readonly whole: number;
}

/** How long after a row of this source the plan's result can depend on when and in which order that came. */
export function reachOn(plan: PhysicalPlan, source: Source): number {
  const isOrdered = plan.components.some(({ operators }) => operators.some(dependsOnOrder));
  return source.kind === 'table' && isOrdered ? Infinity : lookbackOn(plan, source);
}

/** Where the running queries began to read. What was gone by then is no loss. */
export class Beginnings {
  private readonly byPlace = new Map<string, number>();

  /** `createdAt` is when the oldest of them was, by the wall clock. It is not known for one from before format 6. */
  private constructor(
    private readonly service: Service,
    readonly createdAt: number | undefined,
  ) {}

  static async of(service: Service, members: readonly Member[], createdAt: number | undefined): Promise<Beginnings> {
    const beginnings = new Beginnings(service, createdAt);
    for (const member of members) await beginnings.add(member);
    return beginnings;
  }

  /** The sum of its offsets or, for a named query, the first instant. */
  of(source: Source): number | undefined {
    return this.byPlace.get(this.placeOf(source));
  }

  /**
   * Those that are read through a query that is being warmed are left out. `further` is how far back such queries look, at
   * any remove, on the plan's own result.
   */
  async lossesOf(plan: PhysicalPlan, further: number, isWarmed: (source: Source) => boolean): Promise<Loss[]> {
    const parents = new Parents(this.service, plan, () => ({ names: () => [] }));
    try {
      await parents.choose();
      const losses = plan.sources.map((source) => {
        if (isWarmed(source)) return [];
        const own = reachOn(plan, source);
        const reach = { own, whole: own + further };
        return source.connector.kind === 'result'
          ? this.ofResult(plan, source, reach, parents)
          : this.ofDeclared(source, reach);
      });
      return (await Promise.all(losses)).flat();
    } finally {
      parents.release();
    }
  }

  private async add(member: Member): Promise<void> {
    const { result } = member;
    await result.restored;
    let inputs: InputStats[] = [];
    const offsetsOf = ({ name }: Source, at: number): number | undefined =>
      result.origin.firstOffsets?.[at] ?? inputs.find((each) => each.name === name)?.extent.firstOffsets;
    const isKnown = (source: Source, at: number): boolean =>
      !['kafka', 'embedded'].includes(source.connector.kind) || offsetsOf(source, at) !== undefined;
    for (const deadline = Date.now() + OPENING_MILLIS; ; await result.changed.wait(20)) {
      inputs = inputsIn(await member.stats());
      if (result.plan.sources.every(isKnown) || member.isOver || Date.now() > deadline) break;
    }
    for (const [at, source] of result.plan.sources.entries()) {
      const own = source.connector.kind === 'result' ? result.origin.since : offsetsOf(source, at);
      if (own !== undefined) this.byPlace.set(this.placeOf(source), Math.min(own, this.of(source) ?? Infinity));
    }
  }

  private placeOf(source: Source): string {
    const { service } = this;
    const { connector } = source;
    return connector.kind === 'kafka'
      ? `topic ${connector.topic}`
      : `${service.entryOf(source)?.sequence ?? service.resultOf(source)?.id}`;
  }

  private ofResult(plan: PhysicalPlan, source: Source, reach: Reach, parents: Parents): Loss[] {
    const { since, result } = parents.of(source) ?? {};
    if (since === undefined || !result) return [];
    if (isReadAsTimeless(source, plan.sources)) {
      const tables = this.service.catalog.originsOf([source]);
      const isUnchanged = tables.every(
        ({ source: { connector }, log }) => connector.kind === 'file' || (log && !this.wasWrittenTo(log)),
      );
      return reach.whole > 1 && !isUnchanged ? [earlierVersionsOf(source, reach.own)] : [];
    }
    if (since <= Math.max(result.origin.since, this.of(source) ?? -Infinity)) return [];
    const what = `what ${source.name} gave before ${formatTimestamp(since)}`;
    return [{ source, what, isLasting: reach.whole === Infinity, until: () => since + reach.own }];
  }

  private async ofDeclared(source: Source, { own: reach, whole }: Reach): Promise<Loss[]> {
    const { connector, kind, name } = source;
    const { log } = this.service.entryOf(source) ?? {};
    if (connector.kind !== 'kafka' && !log) return [];
    const { first, isCompacted, hasChanged } = log
      ? { first: log.entries.head.firstRow, isCompacted: false, hasChanged: this.wasWrittenTo(log) }
      : await this.lookAtTopic(source, whole > 1);
    const began = this.of(source) ?? 0;
    const losses = isTimeless(source) && hasChanged && whole > 1 ? [earlierVersionsOf(source, reach)] : [];
    const isFromItsEnd = connector.kind === 'kafka' && connector.start === 'latest';
    if (
      isFromItsEnd
        ? this.of(source) !== undefined && first !== began
        : first > began && !hasOwnStart(source, this.of(source))
    ) {
      const isLasting = kind === 'table' || whole === Infinity;
      const count = Number.isFinite(first) && first > began ? `${(first - began).toLocaleString('en-US')} ` : '';
      const until: Loss['until'] = (input, old, time) => {
        const known = wholeFrom(input, old);
        // If nothing is left to tell, the last that is gone may have come just now.
        return kind === 'table' ? Infinity : (known > -Infinity ? known : time) + Math.max(0, reach - 1);
      };
      losses.push({ source, what: `the first ${count}records of ${name}`, isLasting, until });
    }
    if (isCompacted && !isTimeless(source)) {
      const until: Loss['until'] = ({ rows, setAside, extent }) =>
        rows + setAside < extent.offsets - (extent.firstOffsets ?? 0) ? Infinity : -Infinity;
      losses.push({ source, what: `the records that compaction has taken from ${name}`, isLasting: false, until });
    }
    return losses;
  }

  private wasWrittenTo({ entries }: NonNullable<ReturnType<Service['entryOf']>>['log'] & object): boolean {
    return (entries.entry(entries.head.entries - 1)?.storedAt ?? -Infinity) > (this.createdAt ?? -Infinity);
  }

  private async lookAtTopic(
    source: Source,
    looksBack: boolean,
  ): Promise<{ first: number; isCompacted: boolean; hasChanged: boolean }> {
    const { createdAt, service } = this;
    const { topic, start } = source.connector as Extract<Source['connector'], { kind: 'kafka' }>;
    // The main thread has no other use for Kafka's client, which takes a while to load.
    const { firstOffsets, isCompacted } = await import('../../runtime/connectors/kafka/whole-topic.js');
    const from = (time: typeof start): Promise<number> => firstOffsets(topic, time, service.options);
    const hasChanged = async (): Promise<boolean> => (await from(createdAt ?? 'earliest')) < (await from('latest'));
    try {
      return {
        first:
          start === 'latest' && createdAt === undefined
            ? Infinity
            : await from(start === 'latest' ? (createdAt as number) : start),
        isCompacted: looksBack && (await isCompacted(topic, service.options)),
        hasChanged: looksBack && isTimeless(source) && (await hasChanged()),
      };
    } catch (error) {
      const message = `Kafka cannot say what the topic ${topic} still has: ${(error as Error).message}.`;
      throw new WeirError(503, 'not_ready', message, 'Nothing was changed. Try again when it can be read.');
    }
  }
}

/** One that no running query has read, and that is declared to begin at some time. */
function hasOwnStart({ connector }: Source, began: number | undefined): boolean {
  return began === undefined && connector.kind === 'kafka' && connector.start !== 'earliest';
}

/** Events that are read again meet the table as it is now. */
function earlierVersionsOf(source: Source, reach: number): Loss {
  const what = `the rows that ${source.name} had when earlier events met it`;
  return { source, what, isLasting: true, until: () => (reach === Infinity ? Infinity : Date.now() + reach) };
}
