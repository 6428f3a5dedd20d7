import type { Source } from '../../planner/physical/plan.js';
import { unpackBatch } from '../batch/packing.js';
import { FileReader, unreadable } from '../connectors/file-reader.js';
import { KafkaReader } from '../connectors/kafka/reader.js';
import { type DecodedRange, RangeDecoder } from '../connectors/line-ranges.js';
import { STANDARD_INPUT } from '../connectors/pipe.js';
import type { Delivery, Past, Reader } from '../connectors/reader.js';
import type { Surroundings } from './hosted-query.js';
import { MAIN, type MessageBody, type RunOptions } from './messages.js';

/** Opens a query's sources on its home worker, and on every worker does the part of the reading that is asked of it. */
export class Readers {
  private readonly logReads = new Map<number, (delivery: Delivery) => void>();
  private readonly rangeReads = new Map<string, (range: DecodedRange) => void>();
  private readonly rangeDecoders = new Map<number, RangeDecoder>();

  constructor(
    private readonly sources: readonly Source[],
    private readonly home: number,
    private readonly options: RunOptions,
    private readonly around: Surroundings,
  ) {}

  open(index: number, decoded: readonly number[], past: Past): Reader {
    const { around } = this;
    const source = this.sources[index];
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
      const decode = (worker: number, range: number): Promise<DecodedRange> =>
        new Promise((resolve) => {
          this.rangeReads.set(`${index}/${range}`, resolve);
          around.resume(() => around.send(worker, { type: 'decode', source: index, decoded, range }));
        });
      return new FileReader(source, connector, decoded, { count: around.settings.workers, decode }, past);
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
      const { source, range, decoded } = message;
      this.around.send(this.home, { type: 'decoded', source, range, result: this.decode(source, decoded, range) });
    } else if (message.type === 'decoded') {
      const key = `${message.source}/${message.range}`;
      this.rangeReads.get(key)?.(message.result);
      this.rangeReads.delete(key);
    }
  }

  private decode(index: number, decoded: readonly number[], range: number): DecodedRange {
    const source = this.sources[index];
    const decoder =
      this.rangeDecoders.get(index) ?? new RangeDecoder(source, (source.connector as { path: string }).path, decoded);
    this.rangeDecoders.set(index, decoder);
    try {
      return decoder.decode(range);
    } catch (error) {
      throw unreadable(source, error);
    }
  }
}
