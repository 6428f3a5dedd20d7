/** For each partition, the offset of its next record. */
export type Offsets = ReadonlyMap<number, number>;

/** Where a reader is. It is stored, and never changed once given. */
export interface Position<State = unknown> {
  readonly offsets: Offsets;
  /** Partitions that a topic had before it was made anew. Their offsets stay, since offsets must never fall. */
  readonly gone?: readonly number[];
  /** Whatever else this kind of reader needs to go on from here. */
  readonly state: State;
}
