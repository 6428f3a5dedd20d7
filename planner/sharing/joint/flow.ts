/** Builds one query's joins as a joint layout has them. Its stores and steps then equal those of the others, and merge. */

import { count } from '../../count.js';
import type { Column } from '../../logical/expr.js';
import { keep, project } from '../../logical/plan.js';
import { mergeProjections } from '../../logical/rewrites/merge-projections.js';
import { pruneColumns } from '../../logical/rewrites/prune-columns.js';
import { filterFlow } from '../../physical/calculate.js';
import type { BuildContext } from '../../physical/context.js';
import { append, asChanges, type Flow, inOrder, joinedShape, positional, positionOf } from '../../physical/flow.js';
import { singly } from '../../physical/schemes/scheme.js';
import type { JointLayout, Order, Step } from './program.js';
import type { JoinShape } from './shape.js';

export interface Joint {
  readonly layout: JointLayout;
  /** Which of its queries this is. */
  readonly query: number;
}

const STRATEGY = 'multistream';

export function jointFlow(shape: JoinShape, { layout, query }: Joint, { graph, build }: BuildContext): Flow {
  const { leaves, needed, residual } = shape;
  const attributes = new Map(leaves.flatMap((leaf) => [...leaf.attributes]));
  const columnOf = (key: string): Column => attributes.get(key) as Column;
  const laidOut = leaves.map(({ key }) => layout.leaves.get(key) as NonNullable<ReturnType<typeof layout.leaves.get>>);
  const flows = leaves.map(({ plan }, leaf) => {
    const flow = inOrder(
      build(mergeProjections(pruneColumns(project(plan, laidOut[leaf].kept.map(columnOf).map(keep))))),
    );
    return flow.retracts ? asChanges(flow) : flow;
  });
  const begunBy = (flow: Flow, inputs: Flow['inputs']): Flow => ({
    ...joinedShape([flow]),
    inputs,
    operators: [],
    parallelism: graph.tasks,
    columns: flow.columns,
    origin: flow.origin,
    strategy: STRATEGY,
  });

  const storeOf = (leaf: number): number => {
    const [flow, { key }] = [flows[leaf], laidOut[leaf]];
    const { retracts, columns } = flow;
    const edge = key
      ? graph.edge(flow, 'hash', [columnOf(key)])
      : { ...graph.edge(flow, 'spread', []), routing: { classes: [singly(count(graph.tasks))] }, retracts };
    const input = { types: columns.map(({ type }) => type), required: [], retracts };
    const reasons = ['its key and the probe orders were chosen for all its queries together'];
    return graph.seal(
      append({ ...begunBy(flow, [edge]), reasons }, { kind: 'store', input }, `store ${leaves[leaf].name}`),
    );
  };

  const probed = (partial: Flow, { key, leaf, pairs }: Step, first: number): Flow => {
    const stored = flows[leaf];
    const [routed] = pairs.find(([, own]) => own.key === laidOut[leaf].key) ?? [];
    const edge = graph.edge(partial, routed ? 'hash' : 'broadcast', routed ? [columnOf(routed.key)] : []);
    const beside = { from: storeOf(leaf), scheme: 'beside', keys: [], port: 0, text: 'reading its store' } as const;
    const equal = pairs.map((pair) => pair.map((each) => columnOf(each.key)));
    const equalities = equal.map(([mine, theirs]) => [positionOf(partial, mine), positionOf(stored, theirs)]);
    const columns = (layout.carried.get(key) ?? []).map(columnOf);
    const together = { columns: [...partial.columns, ...stored.columns] };
    const body = {
      kind: 'probe',
      required: equalities.map(([own]) => own),
      ties: { equalities, ranges: [], tests: [] },
      seesInstant: laidOut[leaf].rank < laidOut[first].rank,
      outputs: columns.map((column) => positionOf(together, column)),
    } as const;
    const on = equal.map((pair) => pair.map(({ name }) => name).join(' = ')).join(' AND ');
    const text = `inner join: from ${leaves[first].name}, probe ${leaves[leaf].name} on ${on}`;
    return append({ ...begunBy(partial, [edge, beside]), ...joinedShape([partial, stored]) }, body, text, { columns });
  };

  // Not fused into the last probe, which other queries may go on from.
  const picked = (flow: Flow): Flow => {
    const columns = needed.map(({ key }) => columnOf(key));
    const outputs = columns.map((column) => positional(flow, column));
    return append(flow, { kind: 'calculate', conditions: [], outputs }, undefined, { columns });
  };
  const endOf = ({ first, steps }: Order): Flow =>
    picked(steps.reduce((partial, step) => probed(partial, step, first), flows[first]));
  const ends = layout.orders[query].map(endOf);
  const joined = ends.length === 1 ? ends[0] : graph.union(ends);
  return residual.length > 0 ? filterFlow(joined, residual) : joined;
}
