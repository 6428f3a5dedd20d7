/** Estimates the rows of every node of a logical plan, from the sources up. */

import { isTimeless, retractsRows, type Source } from '../logical/catalog.js';
import { type Column, type Expr, idsOf, isCall } from '../logical/expr.js';
import { type JoinCondition, splitCondition } from '../logical/join-condition.js';
import { linearForm } from '../logical/linear-forms.js';
import { columnsOf, definitionsOf, nodesOf, type Plan, type PlanOf } from '../logical/plan.js';
import { clocksOf, isEvents, readsOnlyTimeless } from '../logical/properties.js';
import { isText } from '../logical/types.js';
import { sum } from '../sum.js';
import type { Volume } from './flows.js';
import { type Amount, distinctAmong, joined, lasting, overlapOf, volumeOf } from './flows.js';
import { MultiJoinModel } from './multi-join-model.js';
import { evaluated, filtered, NO_SAMPLES, remembered, type Samples } from './samples.js';
import {
  type Estimate,
  GUESSES,
  type JoinModel,
  keyDistribution,
  modelJoin,
  type Surroundings,
  sampledOf,
  shareTrue,
} from './selectivity.js';
import { sourceColumn } from './source-samples.js';
import { type EvaluateOver, isTelling, type Statistics } from './statistics.js';

/** What is assumed of a source that nothing is known about. */
const ASSUMED = { rate: 1000, tableRows: 10_000, horizon: 3_600_000, validity: 60_000, copies: 4 };
/** How far the rows that a live source has so far may be projected. */
const FURTHEST_PROJECTION = 100;

export interface ModelledJoin extends JoinModel {
  readonly condition: JoinCondition;
  readonly sides: readonly Estimate[];
}

export class Estimator implements Surroundings {
  readonly horizon: number;
  private readonly estimates = new WeakMap<Plan, Estimate>();
  private readonly models = new WeakMap<Plan, ModelledJoin>();
  private readonly multiModels = new WeakMap<Plan, MultiJoinModel>();

  constructor(
    root: Plan,
    private readonly statistics: Statistics,
    readonly evaluateOver: EvaluateOver,
  ) {
    const nodes = nodesOf(root);
    const spans = sourcesOf(root)
      .filter((source) => !isTimeless(source))
      .map((source) => {
        const { sample, overrides } = statistics.get(source) ?? {};
        return isTelling(sample) && overrides?.rate === undefined ? sample.millis : undefined;
      });
    const windows = nodes.map((node) => (node.kind === 'retime' ? 10 * (node.lasts ?? 0) : 0));
    const assumed = spans.includes(undefined) ? [ASSUMED.horizon, ...windows] : [];
    this.horizon = Math.max(1, ...spans.map((span) => span ?? 0), ...assumed);
  }

  /** Whether every source below it has a telling sample, or a size that a user gave. */
  isMeasured(plan: Plan): boolean {
    return sourcesOf(plan).every((source) => {
      const { sample, overrides } = this.statistics.get(source) ?? {};
      return isTelling(sample) || (overrides?.rate ?? overrides?.rows) !== undefined;
    });
  }

  rowsOf(source: Source): number {
    const { sample, overrides: { rate, rows } = {} } = this.statistics.get(source) ?? {};
    const byRate = (perSecond: number): number => (perSecond * this.horizon) / 1000;
    if (rate !== undefined || rows !== undefined) return rate === undefined ? (rows as number) : byRate(rate);
    if (!isTelling(sample)) return isTimeless(source) ? ASSUMED.tableRows : byRate(ASSUMED.rate);
    const grows = !sample.isFinite && !isTimeless(source);
    return Math.max(1, sample.rows * (grows ? Math.min(FURTHEST_PROJECTION, this.horizon / sample.millis) : 1));
  }

  of(plan: Plan): Estimate {
    const estimate = this.estimates.get(plan) ?? { ...this.compute(plan), isEvents: isEvents(plan) };
    this.estimates.set(plan, estimate);
    return estimate;
  }

  volumeAt(plan: Plan): Volume {
    const estimate = this.of(plan);
    const volume = volumeOf(estimate);
    return estimate.grain === undefined ? volume : { ...volume, inStep: (volume.rows * estimate.grain) / this.horizon };
  }

  /** `trusting` uses even the samples that are too small to choose a plan by. */
  modelOf(join: PlanOf<'join'>, trusting = false): ModelledJoin {
    const earlier = trusting ? undefined : this.models.get(join);
    if (earlier) return earlier;
    const inputs = [join.left, join.right];
    const keepsLeft = join.type === 'left' || join.type === 'anti';
    const condition = splitCondition(
      join.conditions,
      inputs.map((input) => idsOf(columnsOf(input))),
      keepsLeft,
    );
    const sides = inputs.map((input) => this.of(input));
    const found = modelJoin(condition, sides, { horizon: this.horizon, evaluateOver: this.evaluateOver, trusting });
    const selectivity = join.hints?.selectivity ?? found.selectivity;
    const candidates =
      condition.opaque.length === 0 && join.hints?.selectivity ? selectivity : Math.max(selectivity, found.candidates);
    const model = { ...found, selectivity, candidates, condition, sides };
    if (!trusting) this.models.set(join, model);
    return model;
  }

  multiModelOf(join: PlanOf<'multiJoin'>, trusting = false): MultiJoinModel {
    const earlier = trusting ? undefined : this.multiModels.get(join);
    if (earlier) return earlier;
    const model = new MultiJoinModel(
      join.inputs.map((input) => this.of(input)),
      join.inputs.map((input) => idsOf(columnsOf(input))),
      join.conditions,
      { horizon: this.horizon, evaluateOver: this.evaluateOver, trusting },
    );
    if (!trusting) this.multiModels.set(join, model);
    return model;
  }

  /** The number of groups over the whole horizon. */
  groupsOf(input: Estimate, keys: readonly Column[]): number {
    if (keys.length === 0) return 1;
    const distinct = keyDistribution(keys, input, this)?.distinct ?? Math.sqrt(input.rows) ** Math.min(2, keys.length);
    return Math.max(1, Math.min(input.rows, distinct));
  }

  /** Those that have rows at one instant. */
  groupsHeld(input: Estimate, keys: readonly Column[]): number {
    const [groups, { held }] = [this.groupsOf(input, keys), volumeOf(input)];
    return Math.max(1, input.stays || groups > input.rows / 2 ? Math.min(groups, held) : distinctAmong(held, groups));
  }

  private compute(plan: Plan): Estimate {
    if (plan.kind === 'scan') return this.scan(plan);
    if (plan.kind === 'join') return this.join(plan);
    if (plan.kind === 'multiJoin') return this.multiJoin(plan);
    if (plan.kind === 'union') return unionOf(plan.inputs.map((input) => this.of(input)));
    if (plan.kind === 'marker')
      return {
        rows: 1,
        cover: 1,
        stays: true,
        retracts: false,
        isEvents: false,
        samples: NO_SAMPLES,
        times: new Set(),
      };
    const input = this.of(plan.input);
    const instant = { ...lasting(1 / this.horizon), retracts: false, lasts: undefined };
    switch (plan.kind) {
      case 'filter':
        return plan.conditions.reduce((rows, condition) => this.filter(rows, condition), input);
      case 'project':
        return this.project(input, plan);
      case 'retime':
        return this.retime(input, plan);
      case 'lastRows':
        return holding(input, input.rows, plan.size * this.groupsOf(input, plan.partitionBy), readsOnlyTimeless(plan));
      case 'aggregate':
        return this.aggregate(input, plan);
      case 'over': {
        const held = Math.min(volumeOf(input).held, (plan.limit ?? Infinity) * this.groupsOf(input, plan.partitionBy));
        return holding(input, input.rows, held, readsOnlyTimeless(plan));
      }
      case 'copies':
      case 'unnest':
        return {
          ...input,
          rows: input.rows * ((plan.kind === 'copies' && this.meanOf(plan.count, input)) || ASSUMED.copies),
        };
      case 'repeat':
        return { ...input, ...instant, rows: (volumeOf(input).held * this.horizon) / plan.steps[0].every };
      default:
        return { ...input, ...instant };
    }
  }

  private scan(plan: PlanOf<'scan'>): Estimate {
    const { source, fields } = plan;
    const statistics = this.statistics.get(source) ?? {};
    const rows = this.rowsOf(source);
    const samples = remembered(({ id, type }) => {
      const field = fields.find(({ column }) => column.id === id)?.field;
      return typeof field === 'number' ? sourceColumn(statistics, field, isText(type), plan, rows) : undefined;
    });
    const life = isEvents(plan) ? lasting(1 / this.horizon) : { stays: true, cover: isTimeless(source) ? 1 : 0.5 };
    return {
      rows,
      ...life,
      retracts: retractsRows(source),
      isEvents: false,
      samples,
      times: new Set(clocksOf(plan).map(({ id }) => id)),
    };
  }

  private filter(input: Estimate, condition: Expr): Estimate {
    const test = evaluated(condition, input.samples, this.evaluateOver);
    const share = test && !test.isTentative ? shareTrue(test) : GUESSES.filter;
    return { ...input, rows: input.rows * share, samples: test ? filtered(input.samples, test) : input.samples };
  }

  private project(input: Estimate, { assignments }: PlanOf<'project'>): Estimate {
    const exprs = definitionsOf(assignments);
    const samples = remembered(({ id }) => {
      const expr = exprs.get(id);
      return expr && evaluated(expr, input.samples, this.evaluateOver);
    });
    const times = [...exprs].filter(([, expr]) => {
      const factors = [...(linearForm(expr)?.factors ?? [])];
      return factors.length === 1 && factors[0][1] === 1 && input.times.has(factors[0][0]);
    });
    return { ...input, samples, times: new Set(times.map(([id]) => id)) };
  }

  private retime(given: Estimate, { end, lasts, ownTime, step, grain }: PlanOf<'retime'>): Estimate {
    const input = { ...given, grain: grain ?? step?.every };
    if (end === 'forever') return { ...input, ...lasting(1), lasts: undefined };
    if (end === 'instant') return { ...input, ...lasting((lasts ?? 1) / this.horizon), lasts: undefined };
    if (lasts !== undefined) return { ...input, ...lasting(lasts / this.horizon), lasts };
    if (!ownTime || !isCall(end, 'time_or_forever')) return input;
    const validity = (this.meanOf(end.args[0], input) ?? Number.NaN) - (this.meanOf(ownTime, input) ?? Number.NaN);
    return { ...input, ...lasting((validity > 0 ? validity : ASSUMED.validity) / this.horizon) };
  }

  /** A group changes at most once in an instant. */
  private aggregate(input: Estimate, plan: PlanOf<'aggregate'>): Estimate {
    const groups = this.groupsOf(input, plan.keys);
    const keys = idsOf(plan.keys);
    const samples: Samples = (column) => (keys.has(column.id) ? input.samples(column) : undefined);
    if (isEvents(plan)) return { ...input, rows: Math.min(input.rows, groups / input.cover), samples };
    const isTable = readsOnlyTimeless(plan);
    const changes = input.stays ? input.rows : 2 * input.rows;
    const rows =
      isTable || (input.stays && plan.aggregates.length === 0) ? groups : Math.min(changes, groups * this.horizon);
    return { ...holding(input, rows, this.groupsHeld(input, plan.keys), isTable), samples };
  }

  private join(plan: PlanOf<'join'>): Estimate {
    const { sides, selectivity } = this.modelOf(plan);
    const [left, right] = sides;
    const pairs = joined(left, right, selectivity);
    const matched = 1 - Math.exp(-right.rows * overlapOf(left, right) * selectivity);
    const both = together(sides);
    if (plan.type === 'inner') return { ...pairs, ...both };
    const [kept, alone] = [left.rows * matched, left.rows * (1 - matched)];
    const rows =
      plan.type === 'left' ? pairs.rows + alone : plan.type === 'semi' ? kept : Math.max(alone, left.rows / 100);
    return {
      ...(plan.type === 'left' && pairs.rows > alone ? pairs : left),
      ...both,
      rows,
      retracts: !left.isEvents,
      lasts: undefined,
    };
  }

  private multiJoin(plan: PlanOf<'multiJoin'>): Estimate {
    const model = this.multiModelOf(plan);
    const rows = { ...model.amountOf(model.all), ...together(model.sides) };
    if (!plan.measures) return rows;
    const groups = this.groupsOf(rows, plan.outputs);
    const arrivals = sum(model.sides, (side) => volumeOf(side).rows);
    return holding(rows, Math.min(volumeOf(rows).rows, arrivals * groups), groups, readsOnlyTimeless(plan));
  }

  private meanOf(expr: Expr, input: Estimate): number | undefined {
    const values = sampledOf(expr, input.samples, this)?.values;
    const present = values instanceof Float64Array ? values.filter(Number.isFinite) : undefined;
    return present?.length ? present.reduce((sum, value) => sum + value, 0) / present.length : undefined;
  }
}

export function sourcesOf(plan: Plan): Source[] {
  return [...new Set(nodesOf(plan).flatMap((node) => (node.kind === 'scan' ? [node.source] : [])))];
}

/** What the rows of an inner join have from those of its inputs. */
function together(sides: readonly Estimate[]): Pick<Estimate, 'samples' | 'times' | 'lasts'> {
  const shortest = Math.min(...sides.map(({ lasts }) => lasts ?? Infinity));
  return {
    samples: (column) => sides.reduce<ReturnType<Samples>>((found, side) => found ?? side.samples(column), undefined),
    times: new Set(sides.flatMap(({ times }) => [...times])),
    lasts: shortest < Infinity ? shortest : undefined,
  };
}

/** Rows that replace one another, so that at most `held` hold at once. */
function holding(input: Estimate, rows: number, held: number, isTable: boolean): Estimate {
  const life = isTable ? { cover: 1, stays: true } : lasting(Math.max(held, 1) / Math.max(rows, 1));
  return { ...input, ...life, rows: isTable ? Math.min(rows, held) : rows, retracts: true, lasts: undefined };
}

/** Its values are taken to be like those of its largest input. */
function unionOf(inputs: readonly Estimate[]): Estimate {
  const total = (of: (input: Amount) => number): number => sum(inputs, of);
  const rows = total((input) => input.rows);
  const [largest] = inputs.toSorted((a, b) => b.rows - a.rows);
  return {
    ...largest,
    rows,
    cover: rows > 0 ? total((input) => input.rows * input.cover) / rows : largest.cover,
    retracts: inputs.some(({ retracts }) => retracts),
    lasts: undefined,
  };
}
