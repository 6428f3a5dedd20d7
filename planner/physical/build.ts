/** Turns a logical plan into components: chains of fused operators, joined by exchanges. */
import { retractsRows, type Source } from '../logical/catalog.js';
import type { Expr } from '../logical/expr.js';
import { columnsOf, keep, type Plan, type PlanOf } from '../logical/plan.js';
import { isEvents } from '../logical/properties.js';
import { formatDuration } from '../sql/durations.js';
import { aggregateFlow, framedFlow } from './aggregates.js';
import { filterFlow, isCostly, projectFlow, retimeFlow } from './calculate.js';
import type { BuildContext } from './context.js';
import {
  append,
  asChanges,
  CHANGES,
  EVENTS,
  type Flow,
  inOrder,
  markerFlow,
  namesOf,
  netted,
  positionOf,
  positionsOf,
  withVolume,
} from './flow.js';
import { joinFlow } from './joins.js';
import { originOf } from './labels.js';
import { multiJoinFlow } from './multi-way/flow.js';

export function buildFlow(plan: Plan, context: BuildContext): Flow {
  const bare = context.built.get(plan) ?? buildNode(plan, context);
  const measured = context.graph.estimates ? withVolume(bare, context.estimator.volumeAt(plan)) : bare;
  const flow = plan === context.box ? boxed(measured, context) : measured;
  if (flow.ends === 'instant' || !isEvents(plan)) return flow;
  // An operator that works on changes was given events.
  return append(flow, { kind: 'repeat', steps: [{ every: 1, phase: 0 }], marked: false }, 'back to events', EVENTS);
}

function boxed(flow: Flow, { graph, guidance }: BuildContext): Flow {
  const marked = { ...flow, box: { operators: flow.operators } };
  return guidance.boxApart ? graph.forwarded(marked) : marked;
}

function buildNode(plan: Plan, context: BuildContext): Flow {
  const { graph, build } = context;
  const spreadFor = (exprs: readonly Expr[], input: Plan): Flow =>
    exprs.some(isCostly) ? graph.dealt(build(input)) : build(input);
  switch (plan.kind) {
    case 'scan':
      return scanFlow(plan, graph.sourceIndex(plan.source));
    case 'marker':
      return markerFlow(plan.from ?? 'always');
    case 'fanOut':
      return fanOutFlow(build(plan.input), plan);
    case 'filter':
      return filterFlow(spreadFor(plan.conditions, plan.input), plan.conditions);
    case 'project':
      return projectFlow(
        spreadFor(
          plan.assignments.map(({ expr }) => expr),
          plan.input,
        ),
        plan.assignments,
      );
    case 'retime':
      return retimeFlow(build(plan.input), plan);
    case 'join':
      return joinFlow(plan, context);
    case 'multiJoin':
      return multiJoinFlow(plan, context);
    case 'aggregate':
      return aggregateFlow(build(plan.input), plan, context);
    case 'over':
    case 'running':
      return framedFlow(build(plan.input), plan, context);
    case 'union':
      return graph.union(plan.inputs.map((input) => projectFlow(build(input), plan.columns.map(keep))));
    case 'lastRows':
      return lastRowsFlow(graph.partitioned(build(plan.input), plan.partitionBy), plan);
    case 'sessions': {
      const flow = graph.partitioned(build(plan.input), plan.partitionBy);
      const body = {
        kind: 'sessions',
        partitionBy: positionsOf(flow, plan.partitionBy),
        time: positionOf(flow, plan.time),
        gap: plan.gap,
      } as const;
      return append(flow, body, `window SESSION ${formatDuration(plan.gap)}${perKey(plan)}`, {
        columns: [...flow.columns, ...plan.bounds],
      });
    }
    case 'copies': {
      const flow = build(plan.input);
      const body = {
        kind: 'copies',
        count: positionOf(flow, plan.count),
        numbered: plan.ordinal !== undefined,
      } as const;
      return append(flow, body, `copy each row for its ${plan.count.name}`, {
        columns: plan.ordinal ? [...flow.columns, plan.ordinal] : flow.columns,
      });
    }
    case 'unnest': {
      const flow = build(plan.input);
      const columns = [...flow.columns, plan.element, plan.ordinal];
      return append(flow, { kind: 'unnest', array: positionOf(flow, plan.array) }, `unnest ${plan.array.name}`, {
        columns,
      });
    }
    case 'changes': {
      const flow = netted(asChanges(graph.partitioned(build(plan.input), columnsOf(plan))));
      return append(
        flow,
        { kind: 'toEvents', keep: plan.keep },
        `an event for each row that ${plan.keep === 'inserts' ? 'comes' : 'goes'}`,
        EVENTS,
      );
    }
    case 'repeat': {
      const flow = graph.withMarker(asChanges(build(plan.input)), 'span');
      const every = [...new Set(plan.steps.map((step) => formatDuration(step.every)))].join(' and ');
      return append(
        flow,
        { kind: 'repeat', steps: plan.steps, marked: true },
        `repeat the result every ${every}`,
        EVENTS,
      );
    }
  }
}

function scanFlow(plan: PlanOf<'scan'>, source: number): Flow {
  const columns = columnsOf(plan);
  const text = `read ${plan.source.name} (${describeConnector(plan.source)})${columns.length > 0 ? `: ${namesOf(columns)}` : ''}`;
  const feed = { kind: 'scan', source, fields: plan.fields.map(({ field }) => field), text } as const;
  return {
    feed,
    inputs: [],
    operators: [],
    parallelism: 1,
    columns,
    origin: originOf(plan.ordinal),
    ...EVENTS,
    ends: isEvents(plan) ? 'instant' : 'never',
    retracts: retractsRows(plan.source),
  };
}

function describeConnector({ connector }: Source): string {
  if (connector.kind === 'result') return 'named query';
  return connector.kind === 'kafka' ? `topic ${connector.topic}` : connector.kind;
}

const SIGNS = { eq: '=', lt: '<', le: '<=', gt: '>', ge: '>=' };

/** Its variants are filled in later. */
function fanOutFlow(given: Flow, { variant, tests, holds, ownTime, standsFor }: PlanOf<'fanOut'>): Flow {
  const flow = holds ? inOrder(given) : given;
  const body = {
    kind: 'fanOut',
    tests: tests.map(({ column, fn }) => ({ column: positionOf(flow, column), fn })),
    holds,
    ownTime: ownTime && positionOf(flow, ownTime),
    standsFor: standsFor && positionOf(flow, standsFor),
    variants: [],
  } as const;
  const index = tests.map(({ column, fn }) => `${column.name} ${SIGNS[fn]} ?`).join(' AND ');
  const held = `, holding each ${standsFor ? 'pane' : 'row'} once for all their windows`;
  const text = `fan out to each variant${index && ` by an index on ${index}`}${holds === 'window' ? held : ''}`;
  return append(flow, body, text, { ...(holds && CHANGES), columns: [...flow.columns, variant] });
}

function lastRowsFlow(flow: Flow, plan: PlanOf<'lastRows'>): Flow {
  const { size, knob, slide, deleted, version } = plan;
  const body = {
    kind: 'lastRows',
    partitionBy: positionsOf(flow, plan.partitionBy),
    ties: positionsOf(flow, plan.ties),
    size: knob === undefined ? size : { knob },
    slide,
    deleted: deleted && positionOf(flow, deleted),
    version: version && positionOf(flow, version),
  } as const;
  const text = deleted
    ? 'keep the latest row'
    : `window ROWS ${knob === undefined ? size : 'elastic'}${slide > 1 ? ` SLIDE ${slide}` : ''}`;
  return append(flow, body, text + perKey(plan), CHANGES);
}

function perKey({ partitionBy }: PlanOf<'lastRows' | 'sessions'>): string {
  return partitionBy.length > 0 ? ` per ${namesOf(partitionBy)}` : '';
}
