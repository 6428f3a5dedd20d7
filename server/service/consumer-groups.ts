/** The consumer groups that queries have in Kafka, and their removal when a query is dropped. */
import { setTimeout as sleep } from 'node:timers/promises';
import { TopicAdmin } from '../../runtime/connectors/kafka/admin.js';
import type { KafkaSettings } from '../../runtime/connectors/kafka/settings.js';
import { groupOfQuery } from '../graphs/graph.js';
import { groupOfSink } from '../sinks/topic-destination.js';
import type { Store } from '../storage/store.js';
import type { Entries, QueryEntry } from './entries.js';

/** A reader may have a commit on its way when it stops, which would bring its group back. So each is removed twice. */
const ROUND_MILLIS = { first: 500, later: 5000 };
const REMOVALS = 2;
const DROPPED_GROUP = 'dropped group';
const FAREWELL_MILLIS = 2000;

export class ConsumerGroups {
  /** For each group that is to go, how often it has been removed. */
  private readonly removals = new Map<string, { count: number }>();
  private timer?: NodeJS.Timeout;
  private isClosed = false;

  constructor(
    private readonly settings: KafkaSettings & { readonly store: Store },
    private readonly catalog: Entries,
  ) {
    this.doom(settings.store.list([DROPPED_GROUP]) as string[]);
  }

  /** It does not wait for Kafka, and what is left of it at a stop is done after the next start. */
  async remove({ id, name, member, sink }: QueryEntry): Promise<void> {
    const groups = [
      ...(member?.result.plan.sources.some(({ connector }) => connector.kind === 'kafka') ? [groupOfQuery(name)] : []),
      ...(sink?.definition.target.kind === 'kafka' ? [groupOfSink(id)] : []),
    ];
    if (groups.length === 0) return;
    await this.settings.store.write({ put: groups.map((group) => [[DROPPED_GROUP, group], group]) });
    this.doom(groups);
  }

  async close(): Promise<void> {
    this.isClosed = true;
    clearTimeout(this.timer);
    await Promise.race([this.round(), sleep(FAREWELL_MILLIS, undefined, { ref: false })]);
  }

  private doom(groups: readonly string[]): void {
    for (const group of groups) this.removals.set(group, { count: 0 });
    this.schedule(ROUND_MILLIS.first);
  }

  private schedule(millis: number): void {
    if (this.removals.size === 0 || this.isClosed) return;
    this.timer ??= setTimeout(async () => {
      await this.round();
      this.timer = undefined;
      this.schedule(ROUND_MILLIS.later);
    }, millis).unref();
  }

  private async round(): Promise<void> {
    const { removals, settings } = this;
    if (removals.size === 0 || settings.brokers.length === 0) return;
    const due = [...removals];
    const inUse = new Set(this.catalog.queries.map(({ name }) => groupOfQuery(name)));
    const groups = due.flatMap(([group]) => (inUse.has(group) ? [] : [group]));
    const left = new Set(await new TopicAdmin(settings).removeGroups(groups).catch(() => groups));
    const done = due.filter(
      ([group, own]) => !left.has(group) && ++own.count >= REMOVALS && removals.get(group) === own,
    );
    for (const [group] of done) removals.delete(group);
    if (done.length === 0 || this.isClosed) return;
    // If this fails, they are merely removed once more.
    await settings.store.write({ erase: done.map(([group]) => [DROPPED_GROUP, group]) }).catch(() => undefined);
  }
}
