/**
 * The coordinator's store. A write is a Kafka transaction, and counts once it has come back to the node's own replica.
 *
 * All coordinators of a cluster have one transactional id. So the first write of a new one makes the broker refuse the
 * old, whatever that believes, and when that write has come back, so has every earlier one.
 */
import { serialize } from 'node:v8';
import { type ClusterTopics, STORED } from '../../runtime/cluster/topics.js';
import { Appender, type BinaryRecord } from '../../runtime/connectors/kafka/write/appender.js';
import { migrate } from '../storage/migrations.js';
import type { Key, Snapshot, Store, Writes } from '../storage/store.js';
import { StoredFiles } from '../storage/stored-files.js';
import { leadChanged } from '../weir-error.js';
import { COUNT_BYTES, type Replica, topicFor } from './replica.js';

/** The node's place in the cluster. */
export interface Tenure {
  readonly ended: AbortSignal;
  mayAct(): boolean;
  giveUp(error: unknown): void;
}

interface Waiting {
  readonly changes: Omit<Writes, 'put'> & { readonly put: readonly (readonly [Key, Buffer])[] };
  resolve(): void;
  reject(error: unknown): void;
}

export class ClusterStore implements Store {
  readonly files: StoredFiles = new StoredFiles(this);
  private readonly appender: Appender;
  private readonly waiting: Waiting[] = [];
  /** Those who want a snapshot, which is taken between two transactions. */
  private readonly watching: ((snapshot: Snapshot) => void)[] = [];
  private isWriting = false;

  private constructor(
    private readonly topics: ClusterTopics,
    private readonly replica: Replica,
    private readonly tenure: Tenure,
  ) {
    this.appender = new Appender(topics.settings, topics.prefix);
    tenure.ended.addEventListener('abort', () => this.appender.close());
  }

  static async open(topics: ClusterTopics, replica: Replica, tenure: Tenure, prepare = migrate): Promise<ClusterStore> {
    const store = new ClusterStore(topics, replica, tenure);
    const fence = [{ key: JSON.stringify(['fence', 0]), value: null }];
    await store.commit(new Map(STORED.map((kind) => [topics.stored(kind), fence])));
    await prepare(store, `The cluster ${topics.name}`, '--cluster');
    return store;
  }

  get(key: Key): unknown {
    return this.replica.get(key);
  }

  list(prefix: Key): unknown[] {
    return this.replica.keysUnder(prefix).map((key) => this.get(key));
  }

  write({ put = [], ...removals }: Writes): Promise<void> {
    return new Promise((resolve, reject) => {
      const changes = { ...removals, put: put.map(([key, value]) => [key, serialize(value)] as const) };
      this.waiting.push({ changes, resolve, reject });
      if (!this.isWriting) void this.drain();
    });
  }

  snapshot(): Promise<Snapshot> {
    return new Promise((resolve) => (this.isWriting ? this.watching.push(resolve) : resolve(this.replica.snapshot())));
  }

  /** It ends with the node's tenure. */
  async close(): Promise<void> {}

  /** What gathers during one transaction goes into the next. */
  private async drain(): Promise<void> {
    this.isWriting = true;
    while (this.waiting.length > 0) {
      const taken = this.waiting.splice(0);
      try {
        await this.commit(this.recordsOf(taken.map(({ changes }) => changes)));
        for (const { resolve } of taken) resolve();
      } catch (error) {
        // Whether it was committed can be told only by starting anew.
        this.tenure.giveUp(error);
        for (const { reject } of taken) reject(leadChanged());
      }
      for (const take of this.tenure.mayAct() ? this.watching.splice(0) : []) take(this.replica.snapshot());
    }
    this.isWriting = false;
  }

  private async commit(records: ReadonlyMap<string, readonly BinaryRecord[]>): Promise<void> {
    const { topics, tenure } = this;
    if (!tenure.mayAct()) throw leadChanged();
    if (records.size === 0) return;
    const offsets = await this.appender.commit(records, topics.pieceBytes);
    for (const kind of STORED) await this.replica.passes(kind, offsets.get(topics.stored(kind)) ?? -1, tenure.ended);
    if (tenure.ended.aborted) throw leadChanged();
  }

  private recordsOf(all: readonly Waiting['changes'][]): Map<string, BinaryRecord[]> {
    const { topics, replica } = this;
    const latest = new Map<string, readonly [Key, Buffer | undefined]>();
    const set = (key: Key, value?: Buffer): unknown => latest.set(JSON.stringify(key), [key, value]);
    for (const { remove = [], erase = [], put } of all) {
      for (const prefix of remove) {
        const fresh = [...latest.values()].flatMap(([key]) =>
          prefix.every((part, at) => key[at] === part) ? [key] : [],
        );
        for (const key of [...replica.keysUnder(prefix), ...fresh]) set(key);
      }
      for (const key of erase) set(key);
      for (const [key, value] of put) set(key, value);
    }
    const byTopic = new Map<string, BinaryRecord[]>();
    for (const [key, value] of latest.values()) {
      const parts = value ? cut(value, topics.pieceBytes) : [];
      const topic = topics.stored(topicFor(key));
      for (let part = Math.max(parts.length, replica.partsOf(key)) - 1; part >= 0; part--) {
        const record = { key: JSON.stringify([...key, part]), value: parts[part] ?? null };
        if (!byTopic.get(topic)?.push(record)) byTopic.set(topic, [record]);
      }
    }
    return byTopic;
  }
}

function cut(value: Buffer, most: number): Buffer[] {
  const whole = Buffer.concat([Buffer.alloc(COUNT_BYTES), value]);
  const count = Math.ceil(whole.length / most);
  whole.writeUInt32BE(count);
  return Array.from({ length: count }, (_, part) => whole.subarray(part * most, (part + 1) * most));
}
