/** What a program gives the library. */

export interface WeirOptions {
  /** The default is the number of cores, up to 8. */
  readonly workers?: number;
  readonly brokers?: readonly string[];
  /** In PEM. An empty object trusts the usual authorities. */
  readonly tls?: { readonly ca?: string; readonly cert?: string; readonly key?: string };
  readonly sasl?: {
    readonly mechanism: 'plain' | 'scram-sha-256' | 'scram-sha-512';
    readonly username: string;
    readonly password: string;
  };
  readonly schemaRegistry?: string;
  /** Where the catalog, embedded streams and checkpoints are kept. Without it, nothing outlives the process. */
  readonly dataDir?: string;
  /** What paths in SQL are relative to. The default is the working directory. */
  readonly baseDir?: string;
  /** The path of a module of your own functions. */
  readonly functions?: string;
  /** Bytes of state to keep in memory. */
  readonly memoryLimit?: number;
  /** Where the rest goes, and how many bytes of it one query may have. With 0, nothing spills. */
  readonly spillDir?: string;
  readonly spillLimit?: number;
  /** Sets V8's flags as the `weir` command does. They hold for the whole process, also after `close`. */
  readonly tuneV8?: boolean;
}

/** Its conditions and outputs are SQL expressions, in which an input's columns are `id.column`, or just `column`. */
interface Component {
  readonly id: string;
  readonly where?: string;
  readonly select?: readonly string[];
}

export interface ReadComponent extends Component {
  readonly read: string;
  /** Such as `RANGE 5 MINUTES`. */
  readonly window?: string;
}

export interface JoinComponent extends Component {
  readonly join: readonly [string, string];
  readonly on: string;
  readonly type?: 'inner' | 'left' | 'right' | 'full';
  /** A `join_strategy`. */
  readonly strategy?: string;
  readonly parallelism?: number;
}

export interface OperatorComponent extends Component {
  readonly from: string;
  readonly groupBy?: readonly string[];
  readonly having?: string;
  readonly parallelism?: number;
}

export type PlanComponent = ReadComponent | JoinComponent | OperatorComponent;

/** Inputs come before those that read them, and the last component gives the result. */
export interface ComponentPlan {
  readonly components: readonly PlanComponent[];
}
