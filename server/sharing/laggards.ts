/** Finds the queries that hold the others of their graph up, or that are held up by streams which they do not read. */

import { sum } from '../../planner/sum.js';
import type { InputStats } from '../../runtime/messages/messages.js';
import { inputsIn } from '../../runtime/messages/messages.js';
import type { Graph } from '../graphs/graph.js';
import type { Member } from '../graphs/member.js';
import { outputsUsing } from '../graphs/plan-view.js';

/** With fewer records than this yet to read, a graph is keeping up. */
const LAG = 100_000;

interface Look {
  readonly plan: unknown;
  readonly lag: number;
  /** By output, for those components that it alone needs. */
  readonly busyMillis: Map<number, number>;
  readonly totalMillis: number;
  readonly given: Map<Member, number>;
  /** How far each member's own sources had come. */
  readonly due: Map<Member, number>;
  readonly watermark: number;
}

export class Laggards {
  private readonly looks = new WeakMap<Graph, Look>();

  /** To be called every second or so. */
  async among(graph: Graph): Promise<Member[]> {
    if (!graph.plan.outputs || graph.supervisor.isOver) return [];
    const [before, now] = [this.looks.get(graph), await lookAt(graph)];
    this.looks.set(graph, now);
    if (!before || before.plan !== now.plan) return [];
    const starved = [...before.due].filter(([member, due]) => member.graph === graph && due > now.watermark);
    if (starved.length > 0) return starved.map(([member]) => member);
    if (now.lag < LAG || now.lag <= before.lag) return [];
    const spent = (output: number): number => (now.busyMillis.get(output) ?? 0) - (before.busyMillis.get(output) ?? 0);
    const output = [...now.busyMillis.keys()].find((each) => 2 * spent(each) > now.totalMillis - before.totalMillis);
    const variants = [...(graph.members.wanted.get(output ?? -1)?.values() ?? [])].map((members) => [...members]);
    const gained = ([member]: readonly Member[]): number =>
      (now.given.get(member) ?? 0) - (before.given.get(member) ?? 0);
    const all = sum(variants, gained);
    const heavy = variants.find((members) => variants.length > 1 && 2 * gained(members) > all);
    return heavy ?? (graph.members.wanted.size > 1 ? variants.flat() : []);
  }
}

async function lookAt(graph: Graph): Promise<Look> {
  const { plan } = graph;
  const workers = await graph.supervisor.stats();
  const inputs = inputsIn(workers);
  const busyMillis = new Map<number, number>();
  let totalMillis = 0;
  for (const task of workers.flatMap(({ tasks }) => tasks)) {
    const [output, other] = outputsUsing(plan, task.component);
    totalMillis += task.busyMillis;
    if (other === undefined) busyMillis.set(output, (busyMillis.get(output) ?? 0) + task.busyMillis);
  }
  const members = graph.members.all;
  const dueOf = ({ result }: Member): number =>
    watermarkOf(inputs.filter(({ name }) => result.plan.sources.some((source) => source.name === name)));
  const isMixed = plan.companions?.some(({ length }) => length < plan.sources.length);
  const isSettled = isMixed && inputs.every(({ caughtUp }) => caughtUp);
  return {
    plan,
    lag: sum(inputs, ({ lag = 0 }) => lag),
    busyMillis,
    totalMillis,
    given: new Map(members.map((member) => [member, member.result.changes.count])),
    due: new Map(isSettled ? members.map((member) => [member, dueOf(member)]) : []),
    watermark: Math.max(graph.supervisor.watermark, Math.min(...inputs.map(({ watermark }) => watermark))),
  };
}

/** That of a query with just these inputs, of which the silent ones follow the live. */
function watermarkOf(inputs: readonly InputStats[]): number {
  const led = Math.max(...inputs.flatMap(({ extent, watermark }) => (extent.isLive ? watermark : [])));
  return Math.min(
    ...inputs.map(({ extent: { follows }, watermark }) =>
      follows ? Math.max(watermark, Math.min(follows.upTo, led - follows.behind)) : watermark,
    ),
  );
}
