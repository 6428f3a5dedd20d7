/** A continuous query, whether it runs on a server or in this process. */
import { WeirError } from './error.js';
import { type LiveOptions, LiveRows } from './live-rows.js';
import type { AnyRow, Change, Column, QueryInfo, Update } from './types.js';

/** Once a query has come this far, its inputs have ended. */
export const END_OF_TIME = 8_640_000_000_000_000;

export interface FollowOptions {
  /** Its first change, the present result, or a time through which you have every change. */
  readonly after?: 'start' | 'now' | number;
  /** A server then sends only the net change of each period of this length, such as '250ms'. */
  readonly every?: string | number;
  /** Ends the iteration. */
  readonly signal?: AbortSignal;
  /** Told when the connection to a server is lost, and when it is back. */
  readonly onConnection?: (isConnected: boolean) => void;
}

export abstract class Query<Row = AnyRow> implements AsyncIterable<Change<Row>> {
  readonly id: string;
  readonly name: string;
  readonly kind: 'events' | 'relation';
  readonly columns: readonly Column[];
  readonly warnings: readonly string[];

  protected constructor(
    { id, name, kind, columns, warnings }: QueryInfo,
    private readonly defaultAfter: 'start' | 'now',
  ) {
    this.id = id;
    this.name = name;
    this.kind = kind;
    this.columns = columns;
    this.warnings = warnings;
  }

  /** Changes, gathered into whole instants. It ends when the query's inputs do, or when the query is stopped. */
  abstract updates(options?: FollowOptions): AsyncGenerator<Update<Row>>;

  abstract stop(): Promise<void>;

  /** Each change exactly once, in time order. After `now`, the present rows come first. */
  async *changes(options: FollowOptions = {}): AsyncGenerator<Change<Row>> {
    const after = options.after ?? this.defaultAfter;
    let expectsSnapshot = after === 'now';
    for await (const { snapshot, time, changes } of this.updates({ ...options, after })) {
      if (snapshot && !expectsSnapshot)
        throw new WeirError({
          code: 'changes_lost',
          message: `The server no longer holds the next changes of ${this.name}.`,
          hint: "Start again with after: 'now', use live(), or raise --result-retention-size.",
        });
      expectsSnapshot = false;
      for (const row of snapshot ?? []) yield { time: time ?? 0, diff: 1, row };
      yield* changes;
    }
  }

  /** Rows that keep themselves up to date. */
  live(options: LiveOptions = {}): LiveRows<Row> {
    return new LiveRows((following) => this.updates({ ...following, after: 'now', every: options.every }), options);
  }

  [Symbol.asyncIterator](): AsyncGenerator<Change<Row>> {
    return this.changes();
  }
}
