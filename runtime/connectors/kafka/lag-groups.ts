import type { Offsets } from '../reader.js';
import type { TopicClient } from './client.js';

const COMMIT_MILLIS = 2000;
/** Offsets that have not moved are committed again this often, since Kafka forgets a group that never commits. */
const RENEWAL_MILLIS = 60_000;
/** The groups of a run that serves more queries than this take turns. */
const GROUPS_PER_COMMIT = 100;

/**
 * Shows a reader's offsets to Kafka's lag tools, under a consumer group for each query. Weir never reads them back, so
 * a commit that fails is simply made again later.
 */
export class LagGroups {
  private readonly committed = new Map<string, { readonly offsets: string; readonly at: number }>();
  private dueAt = -Infinity;

  /** `groups` changes as queries come and go. */
  constructor(
    private readonly client: TopicClient,
    private readonly groups: readonly string[],
  ) {}

  show(offsets: Offsets): void {
    const { committed, groups } = this;
    const now = performance.now();
    if (now < this.dueAt || offsets.size === 0) return;
    this.dueAt = Infinity;
    const current = { offsets: String([...offsets]), at: now };
    for (const [group, { at }] of committed) if (now - at > RENEWAL_MILLIS) committed.delete(group);
    const commits = groups
      .filter((group) => committed.get(group)?.offsets !== current.offsets)
      .sort((a, b) => (committed.get(a)?.at ?? -1) - (committed.get(b)?.at ?? -1))
      .slice(0, GROUPS_PER_COMMIT)
      .map((group) => this.client.commit(group, offsets).then(() => committed.set(group, current)));
    void Promise.allSettled(commits).then(() => {
      this.dueAt = performance.now() + COMMIT_MILLIS;
    });
  }
}
