import type { Client } from './client.js';
import { readConnection } from './connection.js';
import { WeirError } from './error.js';
import { restoreDoubles } from './exact-json.js';
import { END_OF_TIME, type FollowOptions, Query } from './query.js';
import type { AnyRow, QueryInfo, QueryStatus, Rejects, Settings, Update } from './types.js';

const RETRY_MILLIS = { first: 100, longest: 3000 };
/** Trying again would only be refused again. */
const FINAL = ['unauthorized', 'not_found', 'foreign_origin', 'unexpected_host'];

/** A query on a server. Following it goes on by itself across lost connections and restarts. */
export class RemoteQuery<Row = AnyRow> extends Query<Row> {
  private readonly path: string;
  private readonly following = new Set<AbortController>();

  constructor(
    private readonly client: Client,
    info: QueryInfo,
    defaultAfter: 'start' | 'now',
  ) {
    super(info, defaultAfter);
    this.path = `/v1/queries/${encodeURIComponent(info.id)}`;
  }

  status(): Promise<QueryStatus> {
    return this.client.request('GET', this.path);
  }

  /** Changes its settings while it runs. Without any, it is planned anew. */
  change(options: Settings = {}): Promise<QueryStatus> {
    return this.client.request('PATCH', this.path, { options });
  }

  /** The present rows, or the latest 1,000 events. */
  async result(): Promise<readonly Row[]> {
    const { rows } = await this.client.request<{ rows: Row[] }>('GET', `${this.path}/result`);
    restoreDoubles(rows, this.columns);
    return rows;
  }

  /** The rows that failed in an expression. */
  rejects(): Promise<Rejects> {
    return this.client.request('GET', `${this.path}/rejects`);
  }

  /** Deletes it from the server. */
  async stop(): Promise<void> {
    for (const each of this.following) each.abort();
    await this.client.request('DELETE', this.path);
  }

  async *updates({
    after = 'now',
    every,
    signal: outer,
    onConnection,
  }: FollowOptions = {}): AsyncGenerator<Update<Row>> {
    const ending = new AbortController();
    const { signal } = ending;
    const end = (): void => ending.abort();
    this.following.add(ending);
    outer?.addEventListener('abort', end);
    let pause = RETRY_MILLIS.first;
    const onOpen = (): void => {
      pause = RETRY_MILLIS.first;
      onConnection?.(true);
    };
    try {
      while (!signal.aborted && !outer?.aborted) {
        const search = new URLSearchParams({
          ...(after !== 'now' && { after: String(after) }),
          ...(every !== undefined && { every: String(every) }),
        });
        const url = `${this.client.url.replace(/^http/, 'ws')}${this.path}/subscribe?${search}`.replace(/\?$/, '');
        const connection = readConnection(url, this.client.token, signal, onOpen);
        let next = await connection.next();
        for (; !next.done; next = await connection.next()) {
          after = next.value.time ?? 'start';
          yield next.value as Update<Row>;
          if (after === END_OF_TIME) return;
        }
        if (next.value) continue;
        onConnection?.(false);
        await this.checkAccess();
        await new Promise((resolve) => setTimeout(resolve, pause * (0.5 + Math.random() / 2)));
        pause = Math.min(2 * pause, RETRY_MILLIS.longest);
      }
    } finally {
      end();
      this.following.delete(ending);
      outer?.removeEventListener('abort', end);
    }
  }

  /** A browser is not told why a socket was refused, but a request is. */
  private async checkAccess(): Promise<void> {
    await this.status().catch((error) => {
      if (error instanceof WeirError && FINAL.includes(error.code)) throw error;
    });
  }
}
