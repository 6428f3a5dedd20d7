/**
 * Chooses the probe orders and the stores' keys of many joins together, as an integer program (Dossinger, 2022, §7).
 *
 * Every query takes one order for each input that its results can start from. Orders that begin alike have those steps
 * in common, and a step is paid for once however many take it. It costs more unless its store is placed by one of the
 * attributes that it looks up, since its rows must then go to every task.
 */

import { SPARE_ROOM } from '../../cost/state-bytes.js';
import { NANOS } from '../../cost/unit-costs.js';
import { has } from '../../logical/input-sets.js';
import { sum } from '../../sum.js';
import { type Attribute, bytesOfRow, type JoinShape, type Leaf } from './shape.js';

/** Of the orders from one input, so many of the cheapest are offered. */
const MOST_ORDERS = 12;

export interface Step {
  /** Equal for steps of any queries that give the same rows. */
  readonly key: string;
  /** The leaves that have been joined before, and the one that is probed. */
  readonly set: number;
  readonly leaf: number;
  /** The partial result's attribute, and the store's that must equal it. */
  readonly pairs: readonly (readonly [Attribute, Attribute])[];
  readonly probes: number;
  readonly nanos: number;
}

export interface Order {
  readonly first: number;
  readonly steps: readonly Step[];
}

/** What all the queries' plans must agree on. */
export interface JointLayout {
  /** By a leaf's key. Within an instant, the rows of a leaf with a lower rank come first. */
  readonly leaves: ReadonlyMap<
    string,
    { readonly rank: number; readonly kept: readonly string[]; readonly key?: string }
  >;
  /** By a step's key, the attributes that some query needs after it. */
  readonly carried: ReadonlyMap<string, readonly string[]>;
  /** For each query. */
  readonly orders: readonly (readonly Order[])[];
  readonly nanos: number;
  readonly bytes: number;
}

export class JointProgram {
  private readonly leaves = new Map<string, Leaf>();
  private readonly ranks: Map<string, number>;
  /** For each query and each input that starts, the orders to choose among, the cheapest first. */
  private readonly choices: Order[][][];

  constructor(
    private readonly shapes: readonly JoinShape[],
    private readonly tasks: number,
  ) {
    for (const leaf of shapes.flatMap(({ leaves }) => leaves))
      if (!this.leaves.has(leaf.key)) this.leaves.set(leaf.key, leaf);
    const ranked = [...this.leaves.values()].sort(
      (a, b) => Number(b.isConstant) - Number(a.isConstant) || a.held - b.held,
    );
    this.ranks = new Map(ranked.map(({ key }, rank) => [key, rank]));
    this.choices = shapes.map((shape) => this.startersOf(shape).map((first) => ordersFrom(shape, first)));
  }

  /** In the LP format. The variable `x1_2_3` says that query 1, from its starter 2, takes its order 3. */
  get text(): string {
    const steps = new Map<string, { readonly name: number; readonly step: Step }>();
    const keys = new Map<string, Set<string>>();
    const [rows, whole] = [[] as string[], [] as string[]];
    for (const [query, starters] of this.choices.entries()) {
      for (const [starter, orders] of starters.entries()) {
        const takers = new Map<number, string[]>();
        const names = orders.map((order, index) => {
          for (const step of order.steps) {
            const { name } = steps.get(step.key) ?? { name: steps.size };
            if (!steps.has(step.key)) steps.set(step.key, { name, step });
            takers.set(name, [...(takers.get(name) ?? []), `x${query}_${starter}_${index}`]);
            const { key: store } = this.shapes[query].leaves[step.leaf];
            keys.set(store, new Set([...(keys.get(store) ?? []), ...step.pairs.map(([, own]) => own.key)]));
          }
          return `x${query}_${starter}_${index}`;
        });
        whole.push(...names);
        rows.push(
          `${names.join(' + ')} = 1`,
          ...[...takers].map(([name, own]) => `y${name} - ${own.join(' - ')} >= 0`),
        );
      }
    }
    const placings = new Map([...keys.values()].flatMap((own) => [...own]).map((key, index) => [key, `z${index}`]));
    const sumOf = (own: Iterable<string>): string => [...own].map((key) => placings.get(key)).join(' + ');
    for (const own of keys.values()) rows.push(`${sumOf(own)} = 1`);
    const largest = Math.max(Number.MIN_VALUE, ...this.choices.flat().map(([cheapest]) => nanosOf(cheapest)));
    const scaled = (nanos: number): string => Math.min(1e9, (1e3 * nanos) / largest).toFixed(6);
    const costs = [...steps.values()].map(({ name, step }) => {
      rows.push(`b${name} - y${name} + ${sumOf(step.pairs.map(([, own]) => own.key))} >= 0`);
      return `${scaled(step.nanos)} y${name} + ${scaled(this.broadcastNanos(step))} b${name}`;
    });
    const numbered = rows.map((row, index) => `c${index}: ${row}`);
    return [
      'Minimize',
      costs.join('\n + '),
      'Subject To',
      ...numbered,
      'Binary',
      ...whole,
      ...placings.values(),
      'End',
    ].join('\n');
  }

  /** Without a solution, each query takes the orders that are cheapest for it alone. */
  layout(chosen: ReadonlySet<string> = new Set()): JointLayout {
    const orders = this.choices.map((starters, query) =>
      starters.map((own, starter) => own.find((_, index) => chosen.has(`x${query}_${starter}_${index}`)) ?? own[0]),
    );
    const [kept, carried] = [new Map<string, Set<string>>(), new Map<string, Set<string>>()];
    const note = (sets: typeof kept, key: string, attributes: readonly Attribute[]): unknown =>
      sets.set(key, new Set([...(sets.get(key) ?? []), ...attributes.map((each) => each.key)]));
    const probing = new Map<string, Map<string, Step>>();
    for (const [query, { leaves, equalities, needed }] of this.shapes.entries()) {
      for (const each of [...equalities.flat(), ...needed]) note(kept, leaves[each.leaf].key, [each]);
      for (const { steps } of orders[query]) {
        for (const [at, step] of steps.entries()) {
          const later = [...steps.slice(at + 1).flatMap(({ pairs }) => pairs.map(([own]) => own)), ...needed];
          note(
            carried,
            step.key,
            later.filter(({ leaf }) => leaf === step.leaf || has(step.set, leaf)),
          );
          const { key } = leaves[step.leaf];
          probing.set(key, (probing.get(key) ?? new Map()).set(step.key, step));
        }
      }
    }
    let [nanos, bytes] = [0, 0];
    const leaves = [...this.leaves].map(([key, leaf]) => {
      const [steps, own] = [[...(probing.get(key)?.values() ?? [])], [...(kept.get(key) ?? [])].sort()];
      // The program's own choice, which follows from its orders.
      const [best] = own.map((by) => ({ by, nanos: this.nanosAt(steps, by) })).sort((a, b) => a.nanos - b.nanos);
      nanos += best.nanos + leaf.rows * (NANOS.read + (steps.length > 0 ? NANOS.send + NANOS.store : 0));
      bytes += steps.length > 0 ? SPARE_ROOM * leaf.held * bytesOfRow(leaf, own) : 0;
      const looksUp = steps.some(({ pairs }) => pairs.some(([, each]) => each.key === best.by));
      return [key, { rank: this.ranks.get(key) as number, kept: own, key: looksUp ? best.by : undefined }] as const;
    });
    const sorted = [...carried].map(([key, own]) => [key, [...own].sort()] as const);
    return { leaves: new Map(leaves), carried: new Map(sorted), orders, nanos, bytes };
  }

  /** The rows of constant tables are all there before any other, so none of them completes a result that has another. */
  private startersOf({ leaves }: JoinShape): number[] {
    const rankOf = (leaf: number): number => this.ranks.get(leaves[leaf].key) as number;
    const changing = [...leaves.keys()].filter((leaf) => !leaves[leaf].isConstant);
    return changing.length > 0 ? changing : [[...leaves.keys()].reduce((a, b) => (rankOf(a) > rankOf(b) ? a : b))];
  }

  private broadcastNanos({ probes }: Step): number {
    return probes * (this.tasks - 1) * (NANOS.send + NANOS.probe);
  }

  private nanosAt(steps: readonly Step[], key: string): number {
    const isKeyed = ({ pairs }: Step): boolean => pairs.some(([, own]) => own.key === key);
    return steps.reduce((sum, step) => sum + step.nanos + (isKeyed(step) ? 0 : this.broadcastNanos(step)), 0);
  }
}

function nanosOf({ steps }: Order): number {
  return sum(steps, ({ nanos }) => nanos);
}

/** Those without a cross join. */
function ordersFrom(shape: JoinShape, first: number): Order[] {
  const { leaves, equalities } = shape;
  const extended = (steps: readonly Step[], set: number): Order[] => {
    if (steps.length + 1 === leaves.length) return [{ first, steps }];
    return [...leaves.keys()].flatMap((leaf) => {
      const pairs = equalities
        .map((own) => [own.find((each) => has(set, each.leaf)), own.find((each) => each.leaf === leaf)])
        .filter((pair): pair is [Attribute, Attribute] => !has(set, leaf) && pair.every(Boolean))
        .sort(([, a], [, b]) => (a.key < b.key ? -1 : 1));
      if (pairs.length === 0) return [];
      const key = `${steps.at(-1)?.key ?? leaves[first].key} ${pairs.map(([a, b]) => `${a.key}=${b.key}`)}`;
      const [probes, matches] = [set, set | (1 << leaf)].map((joined) => shape.startedBy(first, joined));
      const nanos = probes * (NANOS.send + NANOS.probe) + matches * NANOS.emit;
      return extended([...steps, { key, set, leaf, pairs, probes, nanos }], set | (1 << leaf));
    });
  };
  return extended([], 1 << first)
    .sort((a, b) => nanosOf(a) - nanosOf(b))
    .slice(0, MOST_ORDERS);
}
