/** Takes the samples that plans are made from, and keeps them for a little while. */

import type { SourceSample } from '../../planner/cost/statistics.js';
import type { Source } from '../../planner/physical/plan.js';
import type { KafkaSettings } from '../../runtime/connectors/kafka/settings.js';
import { STANDARD_INPUT } from '../../runtime/connectors/pipe.js';
import { sampleFile } from '../../runtime/statistics/sample-file.js';
import type { EmbeddedLog } from '../embedded/embedded-log.js';
import { sampleLog } from '../embedded/sample-log.js';

const KEPT_MILLIS = 30_000;
/** A query is planned without statistics rather than wait longer for a broker. */
const TOPIC_MILLIS = 2000;
/** An embedded log is sampled again once it has grown by this much. */
const GROWTH = 1.1;

export class Sampler {
  private readonly kept = new Map<
    Source,
    { readonly sample: Promise<SourceSample | undefined>; readonly rows: number; readonly expiry: NodeJS.Timeout }
  >();

  constructor(private readonly options: KafkaSettings) {}

  /** A source that cannot be read has no sample. Its query will say what is wrong with it. */
  sampleOf(source: Source, log?: EmbeddedLog): Promise<SourceSample | undefined> {
    const rows = log?.counters.rows ?? 0;
    const earlier = this.kept.get(source);
    if (earlier && rows <= GROWTH * earlier.rows) return earlier.sample;
    clearTimeout(earlier?.expiry);
    const sample = this.take(source, log).catch(() => undefined);
    this.kept.set(source, { sample, rows, expiry: setTimeout(() => this.kept.delete(source), KEPT_MILLIS).unref() });
    return sample;
  }

  close(): void {
    for (const { expiry } of this.kept.values()) clearTimeout(expiry);
  }

  private async take(source: Source, log?: EmbeddedLog): Promise<SourceSample | undefined> {
    const { connector } = source;
    if (log) return sampleLog(log, source);
    if (connector.kind !== 'kafka')
      return connector.kind === 'file' && connector.path !== STANDARD_INPUT
        ? sampleFile(source, connector.path)
        : undefined;
    // The main thread has no other use for Kafka's client, which takes a while to load.
    const { sampleTopic } = await import('../../runtime/statistics/sample-topic.js');
    const signal = AbortSignal.timeout(TOPIC_MILLIS);
    const late = new Promise<undefined>((resolve) => signal.addEventListener('abort', () => resolve(undefined)));
    return Promise.race([sampleTopic(source, connector, this.options, signal), late]);
  }
}
