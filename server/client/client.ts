import { type Problem, WeirError } from './error.js';
import { parseExact, restoreDoubles, stringifyExact } from './exact-json.js';
import { RemoteQuery } from './remote-query.js';
import type {
  AnyRow,
  Applied,
  ApplyOptions,
  ClusterStatus,
  QueryInfo,
  QueryStatus,
  Receipt,
  Rejects,
  Rows,
  Settings,
  StatementResult,
  StreamInfo,
} from './types.js';

export interface ClientOptions {
  /** The default is `http://127.0.0.1:8470`. */
  readonly url?: string;
  readonly token?: string;
}

export interface QueryOptions {
  /** Other queries can read it by this name. */
  readonly name?: string;
  /** Whether the server drops it a minute after its last subscriber has left. By default, if it has no name. */
  readonly temporary?: boolean;
  readonly settings?: Settings;
}

/** SQL as text, or from the builder. */
export type Statement<Row = AnyRow> = string | { readonly sql: string; readonly rowType?: Row };

export function textOf(statement: Statement<unknown>): string {
  return typeof statement === 'string' ? statement : statement.sql;
}

/** A replacement is answered once it has been warmed. Browsers wait by themselves. */
const MAY_TAKE_LONG: Record<string, string> = 'document' in globalThis ? {} : { prefer: 'processing' };

const streamPath = (name: string, rest = ''): string => `/v1/streams/${encodeURIComponent(name)}${rest}`;

export class Client {
  readonly url: string;
  readonly token?: string;

  constructor(options: ClientOptions | string = {}) {
    const { url = 'http://127.0.0.1:8470', token }: ClientOptions =
      typeof options === 'string' ? { url: options } : options;
    this.url = (/^https?:\/\//i.test(url) ? url : `http://${url}`).replace(/\/+$/, '');
    this.token = token;
  }

  /** Runs statements, and gives a result for each. A SELECT is answered once. */
  async sql<Row = AnyRow>(sql: Statement<Row>, settings?: Settings): Promise<StatementResult<Row>[]> {
    const body = { sql: textOf(sql), options: settings };
    const { results } = await this.request<{ results: StatementResult<Row>[] }>('POST', '/v1/sql', body, MAY_TAKE_LONG);
    for (const { rows = [], columns = [] } of results) restoreDoubles(rows, columns);
    return results;
  }

  /** Makes the server's definitions those of a script, all or nothing. */
  apply(script: string, options: ApplyOptions = {}): Promise<Applied> {
    return this.request('POST', '/v1/apply', { ...options, sql: script }, MAY_TAKE_LONG);
  }

  /** Starts a continuous query. Its changes are given from the first. */
  async query<Row = AnyRow>(sql: Statement<Row>, options: QueryOptions = {}): Promise<RemoteQuery<Row>> {
    const { name, temporary = name === undefined, settings } = options;
    const body = { sql: textOf(sql), name, temporary, options: settings };
    return new RemoteQuery(this, await this.request<QueryInfo>('POST', '/v1/queries', body), 'start');
  }

  /** A query that is already running, by its name or id. Its changes are given from now. */
  async attach<Row = AnyRow>(name: string): Promise<RemoteQuery<Row>> {
    return new RemoteQuery(
      this,
      await this.request<QueryInfo>('GET', `/v1/queries/${encodeURIComponent(name)}`),
      'now',
    );
  }

  /** Resolves once the rows are on disk. With a `key`, sending them again stores nothing. */
  insert(stream: string, rows: readonly object[], key?: string): Promise<Receipt> {
    return this.request(
      'POST',
      streamPath(stream, '/events'),
      rows,
      key === undefined ? {} : { 'idempotency-key': key },
    );
  }

  /** Promises that nothing earlier than `time` will follow. */
  async watermark(stream: string, time: number | string | Date): Promise<void> {
    await this.request('POST', streamPath(stream, '/watermark'), { time });
  }

  queries(): Promise<QueryStatus[]> {
    return this.request('GET', '/v1/queries');
  }

  cluster(): Promise<ClusterStatus> {
    return this.request('GET', '/v1/cluster');
  }

  streams(): Promise<StreamInfo[]> {
    return this.request('GET', '/v1/streams');
  }

  sample(stream: string): Promise<Rows> {
    return this.request('GET', streamPath(stream, '/sample'));
  }

  rejects(stream: string): Promise<Rejects> {
    return this.request('GET', streamPath(stream, '/rejects'));
  }

  /** Any route of the API. */
  async request<Reply>(
    method: string,
    path: string,
    body?: unknown,
    more: Record<string, string> = {},
  ): Promise<Reply> {
    const headers = {
      ...(this.token && { authorization: `Bearer ${this.token}` }),
      ...(body !== undefined && { 'content-type': 'application/json' }),
      ...more,
    };
    const sent = body === undefined ? undefined : stringifyExact(body);
    let reply: { error?: Problem; results?: StatementResult[] };
    try {
      const response = await fetch(this.url + path, { method, headers, body: sent });
      reply = parseExact(await response.text()) as typeof reply;
      if (response.ok) return reply as Reply;
    } catch {
      reply = {};
    }
    const hint = 'Start it with weir serve or weir demo, or check the address.';
    throw new WeirError(
      reply?.error?.code ? reply.error : { code: 'unreachable', message: `Weir does not answer at ${this.url}.`, hint },
      reply?.results,
    );
  }
}
