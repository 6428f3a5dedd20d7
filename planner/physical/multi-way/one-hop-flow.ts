/** Builds the one component of a hypercube or a Hilbert curve. */
import type { MultiJoinModel } from '../../cost/multi-join-model.js';
import { allOf, idsOf } from '../../logical/expr.js';
import { formatExpr } from '../../logical/format-expr.js';
import { columnsOf, type Measure, type PlanOf } from '../../logical/plan.js';
import { INT } from '../../logical/types.js';
import type { BuildContext } from '../context.js';
import { append, asChanges, CHANGES, EVENTS, type Flow, joinedShape, namesOf, positionOf } from '../flow.js';
import { digest, originOf, placementOf } from '../labels.js';
import { withLocalJoin } from '../merge/local-join.js';
import type { OperatorBody } from '../plan.js';
import type { MultiChoice } from './choose.js';
import type { OneHop } from './scheme.js';
import { planViews } from './view-plan.js';
import type { Wiring } from './wiring.js';

type Join = PlanOf<'multiJoin'>;

export function oneHopFlow(
  join: Join,
  choice: MultiChoice,
  layout: OneHop,
  wiring: Wiring,
  context: BuildContext,
): Flow {
  const { model, names, strategy, tasks, reasons, estimate } = choice;
  const { cells, routes } = layout;
  const flows = wiring.flows.map((flow) => {
    if (join.measures) return asChanges(flow);
    if (!cells) return flow;
    const columns = [...flow.columns, context.columns.create('coordinate', INT)];
    return append(flow, { kind: 'coordinate', side: cells.side, retracts: flow.retracts }, undefined, { columns });
  });
  const inputs = flows.map((flow, port) => {
    const keys = cells ? flow.columns.slice(-1) : routes[port].keys.map((key) => wiring.column(key));
    const edge = context.graph.edge(flow, strategy, keys, port);
    const content = wiring.contentOf(cells ? wiring.flows[port] : flow, port);
    const contents = [
      join.measures
        ? { ...content, name: digest(content.name, wiring.origin), isSummed: true }
        : { ...content, side: cells?.side },
    ];
    const { routing } = routes[port];
    return { ...edge, routing, retracts: flow.retracts, contents, watched: wiring.watched(flow, port) };
  });
  const on = join.conditions.length > 0 ? ` on ${formatExpr(allOf(join.conditions))}` : '';
  const [body, how] = join.measures
    ? viewsOf(join.measures, model, names, flows, wiring)
    : listingOf(join, choice, layout, flows, wiring);
  const shape = join.measures ? CHANGES : model.driver === undefined ? joinedShape(flows) : EVENTS;
  const given = idsOf(join.outputs);
  const placedBy = layout.placedBy?.equalities.map(({ members }) =>
    members.find((member) => member?.kind === 'column' && given.has(member.id)),
  );
  const partitionedBy = placedBy?.flatMap((member) => (member?.kind === 'column' ? [member.id] : []));
  const what = `inner join of ${names.join(', ')}${on}`;
  const indexed = append(
    {
      inputs,
      operators: [],
      parallelism: tasks,
      strategy,
      reasons,
      estimate,
      columns: flows[0].columns,
      origin: wiring.origin,
      ...shape,
    },
    body,
    `${what}, ${how}`,
    {
      columns: columnsOf(join),
      origin: join.measures ? originOf(wiring.origin.leaves, 'views') : wiring.origin,
      placedWith: layout.placedBy?.routing,
      partitionedBy: partitionedBy?.length && partitionedBy.length === placedBy?.length ? partitionedBy : undefined,
    },
  );
  const joined = withLocalJoin(
    indexed,
    what,
    flows.map(({ columns }) => columns),
    context,
  );
  // What views hand over beside their sums is the rows that they have given.
  const [{ state, ...operator }] = joined.operators;
  return { ...joined, operators: [{ ...operator, state: state && { ...state, placement: placementOf(joined) } }] };
}

function listingOf(
  join: Join,
  { model, names, paths }: MultiChoice,
  { cells }: OneHop,
  flows: readonly Flow[],
  wiring: Wiring,
): [OperatorBody, string] {
  const orders = paths.map((path) => path.map(({ input }) => input));
  const together = { columns: flows.flatMap(({ columns }) => columns) };
  const adapts = !join.hints?.ordered && flows.length > 2;
  const body = {
    kind: 'multiJoin',
    inputs: flows.map((flow, input) => wiring.inputSpec(flow, input)),
    names,
    ties: wiring.tiesAmong(flows.map(({ columns }, input) => ({ set: 1 << input, columns }))),
    orders,
    adapts,
    driver: model.driver,
    ownership: cells && { ...cells, columns: flows.map(({ columns }) => columns.length - 1) },
    outputs: join.outputs.map((column) => positionOf(together, column)),
  } as const;
  const ways = orders.flatMap((order, first) =>
    order.length > 0 ? [first, ...order].map((input) => names[input]).join(' → ') : [],
  );
  return [body, `storing only its inputs, and probing ${adapts ? 'at first ' : ''}${ways.join('; ')}`];
}

function viewsOf(
  measures: readonly Measure[],
  model: MultiJoinModel,
  names: readonly string[],
  flows: readonly Flow[],
  wiring: Wiring,
): [OperatorBody, string] {
  const { views, updates } = planViews(model.ties, model.all);
  const body = {
    kind: 'views',
    inputs: flows.map((flow, input) => wiring.inputSpec(flow, input)),
    measures: measures.map(({ factors }) =>
      flows.map((flow, input) => {
        const factor = factors.find((each) => model.inputOf(each) === input);
        return factor ? positionOf(flow, factor) : null;
      }),
    ),
    views: views.map((view) => wiring.carried(view).map(({ type }) => type)),
    updates: updates.map(({ view, input, reads }) => {
      const groups = [
        { set: 1 << input, columns: flows[input].columns },
        ...reads.map((set) => ({ set, columns: wiring.carried(set) })),
      ];
      const together = { columns: groups.flatMap(({ columns }) => columns) };
      return {
        input,
        view: views.indexOf(view),
        reads: reads.map((read) => views.indexOf(read)),
        ties: wiring.tiesAmong(groups),
        keys: wiring.carried(view).map((column) => positionOf(together, column)),
      };
    }),
  } as const;
  const describe = (view: number): string =>
    `${names.filter((_, input) => view & (1 << input)).join(' × ')} (${namesOf(wiring.carried(view))})`;
  return [body, `summing through views of ${views.map(describe).join('; ')}`];
}
