/** The rows, time and memory that a component is expected to take, operator by operator. */
import { bytesOf, NANOS, SPARE_ROOM } from '../cost/unit-costs.js';
import type { Component, ComponentEstimate, ComponentInput, OperatorSpec, Volume } from './plan.js';

/**
 * Nanoseconds for each row in; whose rows it keeps, those of its input or those that it gives; and the bytes that each
 * of them takes beside its values. A join brings its own figures.
 */
const COSTS: Record<OperatorSpec['kind'], readonly [number, ('input' | 'output')?, number?] | 'join'> = {
  join: 'join',
  multiJoin: 'join',
  views: 'join',
  store: 'join',
  probe: 'join',
  coordinate: [NANOS.calculate],
  calculate: [NANOS.calculate],
  retime: [NANOS.calculate],
  toEvents: [NANOS.calculate],
  copies: [NANOS.emit],
  fanOut: [NANOS.probe],
  unnest: [NANOS.emit],
  net: [NANOS.net],
  combine: [NANOS.combine],
  hold: [NANOS.expire],
  expire: [NANOS.expire, 'input', 22],
  repeat: [NANOS.store, 'input'],
  sessions: [NANOS.store],
  lastRows: [NANOS.store, 'output', 6],
  aggregate: [NANOS.aggregate, 'output'],
  bestRows: [NANOS.aggregate, 'output', 16],
  running: [NANOS.aggregate],
  over: [NANOS.storeOrdered, 'input', 24],
};

/** For a value that an aggregate keeps. */
const VALUE_BYTES = 44;

/** Whether it brings the component rows that are new to it. */
export function bringsRows({ scheme }: ComponentInput): boolean {
  return scheme !== 'beside' && scheme !== 'next';
}

/** `join` is the estimate for its first operator, if that is one. `earlier` are the components that it reads. */
export function estimateOf(
  { feed, inputs, operators, parallelism }: Pick<Component, 'feed' | 'inputs' | 'operators' | 'parallelism'>,
  join: ComponentEstimate | undefined,
  earlier: readonly Component[],
): ComponentEstimate {
  const senders = inputs.map(({ from }) => earlier[from - 1]);
  let volume: Volume = feed?.volume ?? {
    rows: senders.reduce((sum, { estimate }) => sum + (estimate?.rowsOut ?? 0), 0),
    held: senders.reduce((sum, sender) => sum + heldBy(sender, earlier), 0),
  };
  const rowsIn = join?.rowsIn ?? volume.rows;
  let nanos = join ? 1e6 * join.busyMillis : feed ? 0 : rowsIn * NANOS.send;
  let { rowsStored, stateBytes } = join ?? { rowsStored: 0, stateBytes: 0 };
  for (const { kind, types, volume: given, valuesKept = 0 } of operators) {
    const cost = COSTS[kind];
    if (cost === 'join') {
      volume = given ?? { rows: join?.rowsOut ?? 0, held: 0 };
      continue;
    }
    const [each, keeps, overhead] = cost;
    const output = given ?? (kind === 'expire' ? { ...volume, rows: 2 * volume.rows } : volume);
    const kept = keeps ? (keeps === 'input' ? volume : output).held : 0;
    nanos += volume.rows * each;
    rowsStored += kept + valuesKept;
    stateBytes += kept * bytesOf(types, overhead) + valuesKept * VALUE_BYTES;
    volume = output;
  }
  const peak = join?.busiest === undefined ? 0 : join.busiest / Math.max(1, join.rowsIn + join.rowsOut);
  return {
    rowsIn,
    rowsOut: volume.rows,
    rowsStored,
    stateBytes: SPARE_ROOM * stateBytes,
    busyMillis: nanos / 1e6,
    busiest: join?.busiest,
    join: join && { millis: join.busyMillis, peak: Math.min(1, Math.max(peak, 1 / parallelism)) },
  };
}

function heldBy({ feed, inputs, operators }: Component, earlier: readonly Component[]): number {
  const volume = operators.findLast((operator) => operator.volume)?.volume ?? feed?.volume;
  return (
    volume?.held ?? inputs.filter(bringsRows).reduce((sum, { from }) => sum + heldBy(earlier[from - 1], earlier), 0)
  );
}
