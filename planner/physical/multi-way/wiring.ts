/** Turns what a join of many inputs compares into columns, and says what ties any groups of those inputs together. */
import { type MultiJoinModel, memberIn, type Range } from '../../cost/multi-join-model.js';
import { Operands } from '../../logical/columns.js';
import { type Column, distinctColumns, type Expr } from '../../logical/expr.js';
import { has, isWithin, membersOf } from '../../logical/input-sets.js';
import { columnsOf, filter, keep, type PlanOf } from '../../logical/plan.js';
import { projectFlow } from '../calculate.js';
import { type BuildContext, buildInOrder } from '../context.js';
import { type Flow, positional, positionOf } from '../flow.js';
import { bandIndexing } from '../join-index.js';
import { contentOf, joinedOrigin, type Origin } from '../labels.js';
import type { Content } from '../migration-plan.js';
import type { ComponentInput, JoinInput, TieSpec } from '../plan.js';

/** Rows that each join a set of inputs. */
export interface Group {
  readonly set: number;
  readonly columns: readonly Column[];
}

export class Wiring {
  /** Each input, with just the columns that the join needs. */
  readonly flows: readonly Flow[];
  /** Of the join's rows. */
  readonly origin: Origin;
  private readonly operands: readonly Operands[];

  constructor(
    private readonly join: PlanOf<'multiJoin'>,
    private readonly model: MultiJoinModel,
    context: BuildContext,
  ) {
    this.operands = join.inputs.map((input) => Operands.over(input, context.columns));
    const factors = (join.measures ?? []).flatMap((measure) => measure.factors);
    const origins = buildInOrder(join.inputs, context).map(({ origin }) => origin);
    this.origin = joinedOrigin(origins, join.conditions);
    this.flows = join.inputs.map((input, index) => {
      const columns = distinctColumns([
        ...this.carried(1 << index),
        ...factors.filter((each) => model.inputOf(each) === index),
        // Another plan that takes the rows over may compare other things.
        ...(join.measures ? [] : columnsOf(input)),
      ]);
      const rows = this.operands[index].addTo(filter(input, model.ties.filters[index]));
      return { ...projectFlow(context.build(rows), columns.map(keep)), origin: origins[index] };
    });
  }

  column(expr: Expr): Column {
    return this.operands[this.model.inputOf(expr)].column(expr);
  }

  carried(set: number): Column[] {
    return set === this.model.all
      ? [...this.join.outputs]
      : this.model.carried(set, this.join.outputs).map((expr) => this.column(expr));
  }

  contentOf(flow: Flow, input: number): Content {
    return contentOf(flow, this.model.ties.filters[input]);
  }

  inputSpec(flow: Flow, input: number): JoinInput {
    const required = this.compared(input, false).map((column) => positionOf(flow, column));
    return { types: flow.columns.map(({ type }) => type), required, retracts: flow.retracts };
  }

  watched(flow: Flow, input: number): ComponentInput['watched'] {
    return this.compared(input, true).map((column) => ({
      column: positionOf(flow, column),
      name: column.name,
      type: column.type,
    }));
  }

  tiesAmong(groups: readonly Group[], mayIndex = (_: Range): boolean => true): TieSpec {
    const { ties, ranges } = this.model;
    const whole = groups.reduce((set, group) => set | group.set, 0);
    const touched = (inputs: number): number =>
      groups.reduce((set, group, index) => (group.set & inputs ? set | (1 << index) : set), 0);
    const crosses = ({ inputs }: { inputs: number }): boolean => membersOf(touched(inputs)).length > 1;
    const isNew = (tie: { inputs: number }): boolean => isWithin(tie.inputs, whole) && crosses(tie);
    const placeIn = (group: Group, expr: Expr): number => positionOf(group, this.column(expr));
    const together = { columns: groups.flatMap(({ columns }) => columns) };
    return {
      equalities: ties.equalities
        .filter(crosses)
        .map((equality) =>
          groups.map((group) => (group.set & equality.inputs ? placeIn(group, memberIn(equality, group.set)) : null)),
        ),
      ranges: ranges
        .filter((range) => isNew(range) && mayIndex(range))
        .flatMap(({ inputs, bands }) => {
          const ends = membersOf(inputs).map((input) => groups.findIndex(({ set }) => has(set, input)));
          const { keys, sides } = bandIndexing(bands);
          const columns = ends.map((end, side) => keys[side].map((expr) => placeIn(groups[end], expr)));
          return [0, 1].map((side) => ({
            from: ends[1 - side],
            to: ends[side],
            columns: columns[1 - side],
            index: { keys: columns[side], ...sides[side] },
          }));
        }),
      tests: ties.tests
        .filter(isNew)
        .map(({ inputs, condition }) => ({ inputs: touched(inputs), condition: positional(together, condition) })),
    };
  }

  private compared(input: number, evenIfNullsMatch: boolean): Column[] {
    const { ties, ranges } = this.model;
    const exprs = [
      ...ties.equalities.flatMap(({ members, nullsMatch }) =>
        nullsMatch && !evenIfNullsMatch ? [] : (members[input] ?? []),
      ),
      ...ranges.flatMap(({ bands }) => bands.flatMap((band) => band.exprs)),
    ];
    return distinctColumns(exprs.filter((expr) => this.model.inputOf(expr) === input).map((expr) => this.column(expr)));
  }
}
