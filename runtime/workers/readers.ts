import type { PhysicalPlan } from '../../planner/physical/plan.js';
import { hashText, mix } from '../batch/hash.js';
import { unpackBatch } from '../batch/packing.js';
import { FileReader, unreadable } from '../connectors/file-reader.js';
import { Fetcher, type Fetchers } from '../connectors/kafka/read-ahead.js';
import { KafkaReader } from '../connectors/kafka/reader.js';
import type { Topic } from '../connectors/kafka/topic-cursor.js';
import { type DecodedRange, RangeDecoder, type RangeWorkers, type Thinning } from '../connectors/line-ranges.js';
import { STANDARD_INPUT } from '../connectors/pipe.js';
import type { Delivery, Offsets, Past, Reader } from '../connectors/reader.js';
import { ShuffledReader } from '../connectors/shuffled-reader.js';
import { fetchersOf } from '../exchange/wiring.js';
import { MAIN, type MessageBody, type MessageOf, type RunOptions } from '../messages/messages.js';
import type { Surroundings } from './hosted-query.js';

type Request<Type extends 'decode' | 'fetch'> = Omit<MessageOf<Type>, 'run'>;

/** Opens a query's sources on its home worker, and on every worker does the part of the reading that is asked of it. */
export class Readers {
  private readonly logReads = new Map<number, (delivery: Delivery) => void>();
  private readonly errands = new Map<number, (result: never) => void>();
  private lastErrand = 0;
  private readonly fetchers = new Map<number, Fetcher>();
  private readonly rangeDecoders = new Map<number, RangeDecoder>();

  constructor(
    private readonly plan: Pick<PhysicalPlan, 'sources' | 'sampling'>,
    private readonly roster: readonly number[],
    private readonly options: RunOptions,
    private readonly around: Surroundings,
  ) {}

  open(index: number, decoded: readonly number[], past: Past): Reader {
    const { around } = this;
    const source = this.plan.sources[index];
    const { connector } = source;
    if (connector.kind === 'kafka')
      return new KafkaReader(
        source,
        connector,
        decoded,
        { ...around.settings, ...this.options },
        past,
        this.topicFetchers(index, decoded),
        this.options.shares ? around.topics : undefined,
      );
    if (connector.kind === 'file' && connector.path !== STANDARD_INPUT) {
      const { shares, seed = 0 } = this.plan.sampling ?? {};
      const own = shares && Object.hasOwn(shares, source.name) && shares[source.name];
      if (!own) return new FileReader(source, connector, decoded, this.rangeWorkers(index, decoded), past);
      const openPass = (thinning: Thinning, from: Past): FileReader =>
        new FileReader(
          source,
          { ...connector, sortFirst: true },
          decoded,
          this.rangeWorkers(index, decoded, thinning),
          from,
        );
      return new ShuffledReader(own, mix(seed) ^ hashText(source.name), openPass, past);
    }
    // The embedded log lives on the main thread, with the routes that write to it. So does standard input.
    const read = (): Promise<Delivery> =>
      new Promise((resolve) => {
        this.logReads.set(index, resolve);
        around.send(MAIN, { type: 'readLog', source: index, decoded, from: past.position });
      });
    const ends = (): Promise<Offsets> => this.ask(MAIN, (errand) => ({ type: 'askLogEnds', errand, source: index }));
    return { read, ends, close: async () => undefined };
  }

  receive(message: MessageBody): void {
    if (message.type === 'logDelivery') {
      this.logReads.get(message.source)?.({ ...message.delivery, batches: message.delivery.batches.map(unpackBatch) });
    } else if (message.type === 'decode') {
      this.around.send(this.roster[0], { type: 'decoded', errand: message.errand, result: this.decode(message) });
    } else if (message.type === 'fetch') {
      void this.fetch(message);
    } else if (message.type === 'decoded' || message.type === 'fetched' || message.type === 'logEnds') {
      this.errands.get(message.errand)?.(message.result as never);
      this.errands.delete(message.errand);
    }
  }

  close(): void {
    for (const fetcher of this.fetchers.values()) fetcher.close();
  }

  private ask<Result>(worker: number, request: (errand: number) => MessageBody): Promise<Result> {
    const { around } = this;
    const errand = ++this.lastErrand;
    around.resume(() => around.send(worker, request(errand)));
    return new Promise((resolve) => this.errands.set(errand, resolve));
  }

  private rangeWorkers(source: number, decoded: readonly number[], thinning?: Thinning): RangeWorkers {
    const { roster } = this;
    return {
      count: roster.length,
      decode: (worker, range) =>
        this.ask(roster[worker], (errand) => ({ type: 'decode', errand, source, decoded, range, thinning })),
    };
  }

  private topicFetchers(source: number, decoded: readonly number[]): Fetchers {
    return fetchersOf(this.roster).map(
      (worker) => (order) => this.ask(worker, (errand) => ({ type: 'fetch', errand, source, decoded, order })),
    );
  }

  private async fetch({ errand, source: index, decoded, order }: Request<'fetch'>): Promise<void> {
    const { around } = this;
    const source = this.plan.sources[index];
    const fetcher =
      this.fetchers.get(index) ?? new Fetcher(source, (source.connector as Topic).topic, decoded, around.settings);
    this.fetchers.set(index, fetcher);
    const result = await fetcher.fetch(order);
    around.resume(() => around.send(this.roster[0], { type: 'fetched', errand, result }));
  }

  private decode({ source: index, decoded, range, thinning }: Request<'decode'>): DecodedRange {
    const source = this.plan.sources[index];
    const decoder =
      this.rangeDecoders.get(index) ?? new RangeDecoder(source, (source.connector as { path: string }).path, decoded);
    this.rangeDecoders.set(index, decoder);
    try {
      return decoder.decode(range, thinning);
    } catch (error) {
      throw unreadable(source, error);
    }
  }
}
