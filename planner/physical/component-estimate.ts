/** The rows, time and memory that a component is expected to take, operator by operator. */

import { BYTES, bytesOf, bytesOfGroup, SPARE_ROOM } from '../cost/state-bytes.js';
import { NANOS } from '../cost/unit-costs.js';
import type { SqlType } from '../logical/types.js';
import { sum } from '../sum.js';
import type { Component, ComponentEstimate, ComponentInput, OperatorSpec, Volume } from './plan.js';

/** Nanoseconds for each row in, and whether it keeps the rows of its input or those that it gives. A join brings its own. */
const COSTS: Record<OperatorSpec['kind'], readonly [number, ('input' | 'output')?] | 'join'> = {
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
  expire: [NANOS.expire, 'input'],
  repeat: [NANOS.store, 'input'],
  sessions: [NANOS.store],
  lastRows: [NANOS.store, 'output'],
  aggregate: [NANOS.aggregate, 'output'],
  bestRows: [NANOS.aggregate, 'output'],
  running: [NANOS.aggregate],
  over: [NANOS.storeOrdered, 'input'],
};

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
    rows: sum(senders, ({ estimate }) => estimate?.rowsOut ?? 0),
    held: sum(senders, (sender) => heldBy(sender, earlier)),
  };
  const rowsIn = join?.rowsIn ?? volume.rows;
  let nanos = join ? 1e6 * join.busyMillis : feed ? 0 : rowsIn * NANOS.send;
  let { rowsStored, stateBytes } = join ?? { rowsStored: 0, stateBytes: 0 };
  for (const operator of operators) {
    const { kind, volume: given, valuesKept = { count: 0, bytes: 0 } } = operator;
    const cost = COSTS[kind];
    if (cost === 'join') {
      volume = given ?? { rows: join?.rowsOut ?? 0, held: 0 };
      continue;
    }
    const [each, keeps] = cost;
    const output = given ?? (kind === 'expire' ? { ...volume, rows: 2 * volume.rows } : volume);
    const kept = keeps ? (keeps === 'input' ? volume : output).held : 0;
    nanos += volume.rows * each;
    rowsStored += kept + valuesKept.count;
    const waits = kind === 'hold' || (operator.kind === 'combine' && operator.holds);
    stateBytes += (waits ? (output.inStep ?? 0) : kept) * bytesKept(operator) + valuesKept.bytes;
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

/** For each row or group. */
function bytesKept(operator: OperatorSpec): number {
  const { types } = operator;
  const typesAt = (columns: readonly number[]): SqlType[] => columns.map((column) => types[column]);
  switch (operator.kind) {
    case 'expire':
      return bytesOf(types, BYTES.number + BYTES.queued);
    case 'hold':
      return bytesOf(types, 2 * BYTES.number + BYTES.queued);
    case 'combine':
      return bytesOfGroup(types.slice(0, operator.keys), operator.aggregates) + BYTES.queued;
    case 'aggregate':
      return bytesOfGroup(typesAt(operator.keys), operator.aggregates);
    case 'lastRows': {
      const rowsOfKey = typeof operator.size === 'number' ? operator.size : Infinity;
      return bytesOf(types, 4) + bytesOf(typesAt(operator.partitionBy), BYTES.hashed + 20) / rowsOfKey;
    }
    case 'bestRows':
      return bytesOf(types, 16);
    case 'over':
      return bytesOf(types, 24);
    default:
      return bytesOf(types);
  }
}

function heldBy({ feed, inputs, operators }: Component, earlier: readonly Component[]): number {
  const volume = operators.findLast((operator) => operator.volume)?.volume ?? feed?.volume;
  return volume?.held ?? sum(inputs.filter(bringsRows), ({ from }) => heldBy(earlier[from - 1], earlier));
}
