import type { PhysicalPlan } from '../../planner/physical/plan.js';
import { hashText, mix } from '../batch/hash.js';
import { unpackBatch } from '../batch/packing.js';
import { FileReader, unreadable } from '../connectors/file-reader.js';
import { KafkaReader } from '../connectors/kafka/reader.js';
import type { RangeWorkers, Thinning } from '../connectors/line-ranges.js';
import { type DecodedRange, RangeDecoder } from '../connectors/line-ranges.js';
import { STANDARD_INPUT } from '../connectors/pipe.js';
import type { Delivery, Past, Reader } from '../connectors/reader.js';
import { ShuffledReader } from '../connectors/shuffled-reader.js';
import type { Surroundings } from './hosted-query.js';
import type { MessageOf } from './messages.js';
import { MAIN, type MessageBody, type RunOptions } from './messages.js';

/** Opens a query's sources on its home worker, and on every worker does the part of the reading that is asked of it. */
export class Readers {
  private readonly logReads = new Map<number, (delivery: Delivery) => void>();
  private readonly rangeReads = new Map<string, (range: DecodedRange) => void>();
  private readonly rangeDecoders = new Map<number, RangeDecoder>();

  constructor(
    private readonly plan: Pick<PhysicalPlan, 'sources' | 'sampling'>,
    private readonly home: number,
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
    return { read, close: async () => undefined };
  }

  receive(message: MessageBody): void {
    if (message.type === 'logDelivery') {
      this.logReads.get(message.source)?.({ ...message.delivery, batches: message.delivery.batches.map(unpackBatch) });
    } else if (message.type === 'decode') {
      const { source, range } = message;
      this.around.send(this.home, { type: 'decoded', source, range, result: this.decode(message) });
    } else if (message.type === 'decoded') {
      const key = `${message.source}/${message.range}`;
      this.rangeReads.get(key)?.(message.result);
      this.rangeReads.delete(key);
    }
  }

  private rangeWorkers(source: number, decoded: readonly number[], thinning?: Thinning): RangeWorkers {
    const { around } = this;
    const decode = (worker: number, range: number): Promise<DecodedRange> =>
      new Promise((resolve) => {
        this.rangeReads.set(`${source}/${range}`, resolve);
        around.resume(() => around.send(worker, { type: 'decode', source, decoded, range, thinning }));
      });
    return { count: around.settings.workers, decode };
  }

  private decode({ source: index, decoded, range, thinning }: Omit<MessageOf<'decode'>, 'run'>): DecodedRange {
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
