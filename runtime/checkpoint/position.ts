/** For each partition, the offset of its next record. */
export type Offsets = ReadonlyMap<number, number>;

/** Where a reader is. It is stored, and never changed once given. */
export interface Position<State = unknown> {
  readonly offsets: Offsets;
  /** Whatever else this kind of reader needs to go on from here. */
  readonly state: State;
}
