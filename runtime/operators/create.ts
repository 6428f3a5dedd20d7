/** The one place where a plan becomes operators. */
import type { OperatorSpec } from '../../planner/physical/plan.js';
import { Aggregate } from './aggregate.js';
import { Calculate } from './calculate.js';
import { Combine } from './combine.js';
import { Copies, Unnest } from './expansions.js';
import { Expire } from './expire.js';
import { FanOut } from './fan-out/fan-out.js';
import { SharedWindow } from './fan-out/shared-window.js';
import { Hold } from './hold.js';
import { CountingJoin } from './joins/counting-join.js';
import { LookupJoin } from './joins/lookup-join.js';
import { StoreJoin } from './joins/store-join.js';
import { SymmetricJoin } from './joins/symmetric-join.js';
import { LastRows } from './last-rows.js';
import { MergeJoin } from './merge-join/merge-join.js';
import { Coordinate } from './multi-joins/coordinate.js';
import { MultiJoin } from './multi-joins/multi-join.js';
import { Probe } from './multi-joins/probe.js';
import { ChangeStore, IntervalStore } from './multi-joins/store.js';
import { Views } from './multi-joins/views.js';
import { Net } from './net.js';
import type { Operator, OperatorContext } from './operator.js';
import { BestRows } from './over/best-rows.js';
import { RunningRange, RunningRows } from './over/running-functions.js';
import { TopRows } from './over/top-rows.js';
import { WindowFunctions } from './over/window-functions.js';
import { Repeat } from './repeat.js';
import { Retime } from './retime.js';
import { Sessions } from './sessions.js';
import { ToEvents } from './to-events.js';

const JOINS = { symmetric: SymmetricJoin, lookup: LookupJoin, counting: CountingJoin, stores: StoreJoin };

export function createOperator(spec: OperatorSpec, context: OperatorContext): Operator {
  switch (spec.kind) {
    case 'calculate':
      return new Calculate(spec, context);
    case 'retime':
      return new Retime(spec, context);
    case 'hold':
      return new Hold(spec, context);
    case 'expire':
      return new Expire(spec, context);
    case 'net':
      return new Net(spec);
    case 'toEvents':
      return new ToEvents(spec);
    case 'repeat':
      return new Repeat(spec, context);
    case 'lastRows':
      return new LastRows(spec, context);
    case 'sessions':
      return new Sessions(spec, context);
    case 'fanOut':
      return new (spec.holds ? SharedWindow : FanOut)(spec, context);
    case 'copies':
      return new Copies(spec, context);
    case 'unnest':
      return new Unnest(spec, context);
    case 'join':
      return new JOINS[spec.method](spec, context);
    case 'multiJoin':
      return spec.merge ? new MergeJoin(spec, spec.merge, context) : new MultiJoin(spec, context);
    case 'views':
      return new Views(spec, context);
    case 'store':
      return new (spec.input.retracts || spec.slice === 'share' ? ChangeStore : IntervalStore)(spec, context);
    case 'probe':
      return new Probe(spec, context);
    case 'coordinate':
      return new Coordinate(spec);
    case 'aggregate':
      return new Aggregate(spec, context);
    case 'combine':
      return new Combine(spec, context);
    case 'over':
      return spec.limit !== undefined && spec.positions.length === 0
        ? new TopRows(spec, spec.limit)
        : new WindowFunctions(spec, context);
    case 'bestRows':
      return new BestRows(spec);
    case 'running':
      return spec.frame.unit === 'rows' ? new RunningRows(spec, context) : new RunningRange(spec, context);
  }
}
