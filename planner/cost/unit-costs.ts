/** Nanoseconds for one row, or one pair of rows. `npm run bench -- --parts costs` measures them. */
export const NANOS = {
  /** Reading and decoding a record. */
  read: 145,
  /** One filter, projection or window. */
  calculate: 15,
  /** Passing a row to another task. */
  send: 70,
  /** Putting a row into a join's hash index, and later taking it out. */
  store: 370,
  probe: 170,
  /** The same two, for an ordered index. */
  storeOrdered: 820,
  probeOrdered: 790,
  /** Trying a condition on a pair. */
  test: 45,
  /** In a join of many inputs, looking a partial result up in the next one. */
  step: 80,
  /** Changing an entry of a view. */
  view: 100,
  /** Making a row of a join's result. */
  emit: 110,
  /** Keeping a row until it expires, and then taking it back. */
  expire: 250,
  aggregate: 270,
  combine: 180,
  /** Sorting and adding up the rows of an instant. */
  net: 95,
} as const;

/** A user's function is not run by the planner, so a test that calls one is taken to cost as much as this many. */
export const USER_TESTS = 10;

/** What a task costs even with no rows, so that none is started for nothing. */
export const TASK_NANOS = 200_000;
