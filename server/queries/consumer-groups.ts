/** The consumer groups that queries have in Kafka, and their removal when a query is dropped. */
import { setTimeout as sleep } from 'node:timers/promises';
import { TopicAdmin } from '../../runtime/connectors/kafka/admin.js';
import type { KafkaSettings } from '../../runtime/connectors/kafka/settings.js';
import type { Catalog, QueryEntry } from '../catalog/catalog.js';

/** A reader may have a commit on its way when it stops, which would bring its group back. So each is removed twice. */
const ROUND_MILLIS = { first: 500, later: 5000 };
const REMOVALS = 2;
/** While Kafka cannot be reached. It forgets an idle group by itself in the end. */
const MOST_ROUNDS = 100;
const FAREWELL_MILLIS = 2000;

/** Where lag tools see a query read. */
export function groupOfQuery(name: string): string {
  return `weir-${name}`;
}

/** It also names the sink's transactions. */
export function groupOfSink(id: string): string {
  return `weir-sink-${id}`;
}

export class ConsumerGroups {
  private readonly doomed = new Map<string, { removals: number; rounds: number }>();
  private timer?: NodeJS.Timeout;
  private isClosed = false;

  constructor(
    private readonly settings: KafkaSettings,
    private readonly catalog: Catalog,
  ) {}

  /** It does not wait for Kafka. */
  remove({ id, name, query, runner }: QueryEntry): void {
    const groups = [
      ...(query.plan.sources.some(({ connector }) => connector.kind === 'kafka') ? [groupOfQuery(name)] : []),
      ...(runner.sink?.definition.target.kind === 'kafka' ? [groupOfSink(id)] : []),
    ];
    for (const group of groups) this.doomed.set(group, { removals: 0, rounds: 0 });
    this.schedule(ROUND_MILLIS.first);
  }

  async close(): Promise<void> {
    this.isClosed = true;
    clearTimeout(this.timer);
    await Promise.race([this.round(), sleep(FAREWELL_MILLIS, undefined, { ref: false })]);
  }

  private schedule(millis: number): void {
    if (this.doomed.size === 0 || this.isClosed) return;
    this.timer ??= setTimeout(async () => {
      await this.round();
      this.timer = undefined;
      this.schedule(ROUND_MILLIS.later);
    }, millis).unref();
  }

  private async round(): Promise<void> {
    const { doomed } = this;
    if (doomed.size === 0) return;
    for (const { name } of this.catalog.queries) doomed.delete(groupOfQuery(name));
    const due = [...doomed];
    const groups = due.map(([group]) => group);
    const left = new Set(await new TopicAdmin(this.settings).removeGroups(groups).catch(() => groups));
    for (const [group, tries] of due) {
      if (!left.has(group)) tries.removals++;
      if (doomed.get(group) === tries && (tries.removals >= REMOVALS || ++tries.rounds >= MOST_ROUNDS))
        doomed.delete(group);
    }
  }
}
