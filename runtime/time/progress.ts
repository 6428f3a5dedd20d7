/** What clocks are told of rows, and what they say of a source's time. */

/** Some rows of one partition, in its order. */
export interface RowTimes {
  readonly partition: number;
  readonly size: number;
  readonly offsets: Float64Array;
  /** Their own times or, where the source keeps its own clock, those that this gave them. */
  readonly times: Float64Array;
  /** The same from the source's clock for patient queries, where that differs. */
  readonly patientTimes?: Float64Array;
  /** When their records were written, if that is known. */
  readonly writtenAt?: Float64Array;
  /** In a table, 1 for a row that deletes its key. */
  readonly deleted?: Float64Array;
}

export interface Progress {
  readonly watermark: number;
  /** The watermark that the same rows would give at any wall clock, if that is less. */
  readonly certain?: number;
  /** It has nothing to say for now. */
  readonly silent: boolean;
  /** Its time is the present. */
  readonly live: boolean;
  /** It is a backlog whose rows were written at their own times, and so no replay. */
  readonly timely?: boolean;
  /** Set once it has been silent for long enough that the query's other inputs may lead it. */
  readonly follows?: Following;
  readonly outlook?: Outlook;
}

export interface Following {
  /** How far it stays behind its leader. */
  readonly behind: number;
  /** No leader takes it beyond this time. */
  readonly upTo: number;
}

/** For telling the user what a source is waiting for. */
export interface Outlook {
  /** The lateness in force, and the part of it that has been learned. */
  readonly lateness: number;
  readonly learned: number;
  readonly wait: number;
  readonly waitOption: string;
  /** The wall clock at which silence will move the watermark, or did. */
  readonly until: number;
  /** If just some partitions hold it back: the first, and how far its rows are behind the latest. */
  readonly laggard?: { readonly partition: number; readonly behind: number };
  /** Whether it then waits for writers that were kept waiting. */
  readonly isAfterOutage: boolean;
  /** Where silence takes the watermark: so far behind the wall clock, or else to `stopsAt`. */
  readonly behind?: number;
  readonly stopsAt: number;
  /** For a backlog that is not yet known to be live, the wall clock at which silence will show that it is. */
  readonly liveAt?: number;
  /** The time of the earliest row that waits because it is far ahead of the others. */
  readonly earliestAhead?: number;
}

/** What a named query tells its readers of its own input, so that they keep time as if they read that themselves. */
export interface Upstream {
  /** The time of its first input row, and that of its last once there will be no more. */
  readonly firstRow: number;
  readonly lastRow?: number;
  /** Its changes up to this time are not known. */
  readonly wholeFrom: number;
  /** The streams and tables behind it whose time is moving. */
  readonly active: readonly string[];
}

/** What a reader tells a query's clock, besides its rows. Only a source that keeps its own time has any progress to give. */
export interface News extends Progress {
  /** From its clock for patient queries, if it has one apart. */
  readonly patient?: Progress;
  /** For each partition that has been read to its end, a time at which it had no more. */
  readonly drained?: ReadonlyMap<number, number>;
  /** Partitions that may have records which cannot be had for now, so that their silence says nothing. */
  readonly unheard?: readonly number[] | 'all';
  /** Their writers are likely to be cut off too. */
  readonly isOutage?: boolean;
  /** Its topic has just been found to be another. */
  readonly isRemade?: boolean;
  /** Whether the broker gave the latest rows their times. */
  readonly areBrokerTimes?: boolean;
  /** Everything that the source had when it was opened has now been delivered. */
  readonly caughtUp: boolean;
  /** Nothing more will come. */
  readonly ended: boolean;
  /** Only from a named query. */
  readonly upstream?: Upstream;
}
