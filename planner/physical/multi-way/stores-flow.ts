/** Builds a component for each input's store, and one beside a store for each step on each input's way through them. */
import { volumeOf } from '../../cost/flows.js';
import { memberIn, type Range } from '../../cost/multi-join-model.js';
import type { Hop } from '../../cost/probe-orders.js';
import { count } from '../../count.js';
import type { Expr } from '../../logical/expr.js';
import { formatExpr } from '../../logical/format-expr.js';
import { has, isSingle, isWithin, membersOf } from '../../logical/input-sets.js';
import type { PlanOf } from '../../logical/plan.js';
import { formatDuration } from '../../sql/durations.js';
import type { BuildContext } from '../context.js';
import { append, asChanges, EVENTS, type Flow, joinedShape, netted, positionOf } from '../flow.js';
import { bucketsOf } from '../join-index.js';
import { joinedOrigin } from '../labels.js';
import { singly } from '../schemes/scheme.js';
import { type MultiChoice, storeEstimate } from './choose.js';
import type { Stores } from './scheme.js';
import { copiesOf, nanosOf } from './stores.js';
import type { Wiring } from './wiring.js';

/** About how many rows a store is ahead of its slowest probe while it catches up. */
const ROWS_AHEAD = 100_000;

export function storesFlow(
  join: PlanOf<'multiJoin'>,
  choice: MultiChoice,
  layout: Stores,
  wiring: Wiring,
  { graph, estimator }: BuildContext,
): Flow {
  const { model, names, strategy } = choice;
  const flows = wiring.flows.map((flow) => (flow.retracts ? asChanges(flow) : flow));
  const rank = (input: number): number => (input === model.driver ? Infinity : input);

  const storeOf = (input: number, reasons?: readonly string[]): number => {
    const [flow, { tasks, key }] = [flows[input], layout.stores[input]];
    const { lasts = model.sides[input].cover * estimator.horizon } = model.sides[input];
    const slice = layout.isRing ? (flow.ends === 'never' ? 'share' : Math.max(1, Math.ceil(lasts / tasks))) : undefined;
    const keys = key ? [wiring.column(key.members[input] as Expr)] : [];
    const edge = graph.edge(flow, slice ? 'single' : key ? 'hash' : 'spread', keys);
    const dealt = slice || key ? {} : { routing: { classes: [singly(count(tasks))] }, retracts: flow.retracts };
    const begun: Flow = {
      ...joinedShape([flow]),
      inputs: [{ ...edge, ...dealt, contents: [wiring.contentOf(flow, input)], watched: wiring.watched(flow, input) }],
      operators: [],
      parallelism: tasks,
      columns: flow.columns,
      origin: flow.origin,
      strategy,
      reasons,
      estimate: storeEstimate(layout, join, model, input),
    };
    const sliced =
      slice === 'share' ? ', an equal share on each task' : slice ? `, ${formatDuration(slice)} on each task` : '';
    const body = { kind: 'store', input: wiring.inputSpec(flow, input), slice } as const;
    return graph.seal(
      append(slice && flow.retracts ? netted(begun) : begun, body, `store ${names[input]}${sliced}`),
      slice !== undefined && tasks > 1,
    );
  };
  const kept = membersOf(model.all).filter((input) => input !== model.driver);
  const stores = new Map(kept.map((input, place) => [input, storeOf(input, place === 0 ? choice.reasons : undefined)]));

  const probed = (partial: Flow, hop: Hop, first: number): Flow => {
    const { set, input, step } = hop;
    const [store, stored, next] = [layout.stores[input], flows[input], set | (1 << input)];
    const copies = copiesOf(hop, store, layout.usesKeys);
    const key = layout.usesKeys && store.key && step.equalities.includes(store.key) ? store.key : undefined;
    const edge = graph.edge(partial, key ? 'hash' : 'broadcast', key ? [wiring.column(memberIn(key, set))] : []);
    const from = stores.get(input) as number;
    const { held } = volumeOf(model.sides[input]);
    // A tree gives a reader the rows of all times, where a list gives just those of its own.
    const mayIndex = ({ bands, share }: Range): boolean =>
      bucketsOf(bands[0]) !== undefined || share * (held + ROWS_AHEAD) < held;
    const together = { columns: [...partial.columns, ...stored.columns] };
    const columns = wiring.carried(next);
    const body = {
      kind: 'probe',
      required: isSingle(set) ? wiring.inputSpec(partial, first).required : [],
      ties: wiring.tiesAmong(
        [
          { set, columns: partial.columns },
          { set: 1 << input, columns: stored.columns },
        ],
        mayIndex,
      ),
      seesInstant: rank(input) < rank(first),
      outputs: columns.map((column) => positionOf(together, column)),
    } as const;
    const conditions = [
      ...step.equalities.map(
        (each) =>
          `${formatExpr(memberIn(each, set))} ${each.nullsMatch ? 'IS NOT DISTINCT FROM' : '='} ${formatExpr(memberIn(each, 1 << input))}`,
      ),
      ...model.ties.tests
        .filter(({ inputs }) => has(inputs, input) && isWithin(inputs, next))
        .map(({ condition }) => formatExpr(condition)),
    ];
    const begun: Flow = {
      ...(model.driver === undefined ? joinedShape([partial, stored]) : EVENTS),
      inputs: [
        { ...edge, contents: isSingle(set) ? [wiring.contentOf(partial, first)] : undefined },
        { from, scheme: 'beside', keys: [], port: 0, text: 'reading its store' },
      ],
      operators: [],
      parallelism: store.tasks,
      columns: partial.columns,
      origin: partial.origin,
      strategy,
      estimate: {
        rowsIn: hop.probes * copies,
        rowsOut: hop.matches,
        rowsStored: 0,
        stateBytes: 0,
        busyMillis: nanosOf(hop, copies) / 1e6,
      },
    };
    const what = isSingle(set) ? `a row of ${names[first]}` : `a match of ${names[first]}`;
    return append(
      begun,
      body,
      `inner join: ${what} probes ${names[input]}${conditions.length > 0 ? ` on ${conditions.join(' AND ')}` : ''}`,
      { columns },
    );
  };
  const ends = model.starters.map((first) =>
    layout.paths[first].reduce((partial, hop) => probed(partial, hop, first), flows[first]),
  );
  const origin = joinedOrigin(
    flows.map((flow) => flow.origin),
    join.conditions,
  );
  return { ...(ends.length === 1 ? ends[0] : graph.union(ends)), origin };
}
