/** Finds the queries that hold the others of their graph up, or that are held up by streams which they do not read. */

import { sum } from '../../planner/sum.js';
import type { InputStats } from '../../runtime/workers/messages.js';
import { inputsIn } from '../../runtime/workers/messages.js';
import type { SharedGraph } from './graph.js';
import type { Seat } from './seat.js';

/** With fewer records than this yet to read, a graph is keeping up. */
const LAG = 100_000;

interface Look {
  readonly plan: unknown;
  readonly lag: number;
  /** By output, for those components that it alone needs. */
  readonly busyMillis: Map<number, number>;
  readonly totalMillis: number;
  readonly given: Map<Seat, number>;
  /** How far each seat's own sources had come. */
  readonly due: Map<Seat, number>;
  readonly watermark: number;
}

export class Laggards {
  private readonly looks = new WeakMap<SharedGraph, Look>();

  /** To be called every second or so. */
  async among(graph: SharedGraph): Promise<Seat[]> {
    if (!graph.plan.outputs || graph.supervisor.isOver) return [];
    const [before, now] = [this.looks.get(graph), await lookAt(graph)];
    this.looks.set(graph, now);
    if (!before || before.plan !== now.plan) return [];
    const starved = [...before.due].filter(([seat, due]) => seat.graph === graph && due > now.watermark);
    if (starved.length > 0) return starved.map(([seat]) => seat);
    if (now.lag < LAG || now.lag <= before.lag) return [];
    const spent = (output: number): number => (now.busyMillis.get(output) ?? 0) - (before.busyMillis.get(output) ?? 0);
    const output = [...now.busyMillis.keys()].find((each) => 2 * spent(each) > now.totalMillis - before.totalMillis);
    const variants = [...(graph.seats.wanted.get(output ?? -1)?.values() ?? [])].map((seats) => [...seats]);
    const gained = ([seat]: readonly Seat[]): number => (now.given.get(seat) ?? 0) - (before.given.get(seat) ?? 0);
    const all = sum(variants, gained);
    const heavy = variants.find((seats) => variants.length > 1 && 2 * gained(seats) > all);
    return heavy ?? (graph.seats.wanted.size > 1 ? variants.flat() : []);
  }
}

async function lookAt(graph: SharedGraph): Promise<Look> {
  const { plan } = graph;
  const workers = await graph.supervisor.stats();
  const inputs = inputsIn(workers);
  const busyMillis = new Map<number, number>();
  let totalMillis = 0;
  for (const task of workers.flatMap(({ tasks }) => tasks)) {
    const [output, other] = graph.outputsUsing(task.component);
    totalMillis += task.busyMillis;
    if (other === undefined) busyMillis.set(output, (busyMillis.get(output) ?? 0) + task.busyMillis);
  }
  const seats = graph.seats.all;
  const dueOf = ({ entry }: Seat): number =>
    watermarkOf(inputs.filter(({ name }) => entry.query.plan.sources.some((source) => source.name === name)));
  const isMixed = plan.companions?.some(({ length }) => length < plan.sources.length);
  const isSettled = isMixed && inputs.every(({ caughtUp }) => caughtUp);
  return {
    plan,
    lag: sum(inputs, ({ lag = 0 }) => lag),
    busyMillis,
    totalMillis,
    given: new Map(seats.map((seat) => [seat, seat.entry.query.given])),
    due: new Map(isSettled ? seats.map((seat) => [seat, dueOf(seat)]) : []),
    watermark: Math.max(graph.supervisor.watermark, Math.min(...inputs.map(({ watermark }) => watermark))),
  };
}

/** That of a query with just these inputs, of which the silent ones follow the live. */
function watermarkOf(inputs: readonly InputStats[]): number {
  const led = Math.max(...inputs.flatMap(({ extent, watermark }) => (extent.isLive ? watermark : [])));
  return Math.min(...inputs.map(({ extent, watermark }) => (extent.isSilent ? Math.max(watermark, led) : watermark)));
}
