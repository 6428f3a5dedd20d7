import { isDeepStrictEqual } from 'node:util';
import { deserialize, serialize } from 'node:v8';
import type { AggregateSpec, SqlType } from '../../planner/physical/plan.js';
import { type Column, pick, TextColumn, type Value } from '../batch/column.js';
import {
  failureIn,
  fromJavaScript,
  toJavaScript,
  type UserAggregate,
  type UserModule,
} from '../expr/user-functions.js';
import { type FieldNames, fieldsOf } from '../memory/durable.js';
import { QueryFailure } from '../query-failure.js';
import { numbersAt, putNumbers, Table } from '../state/savepoint.js';
import { Floats } from '../state/vectors.js';
import type { Accumulator } from './accumulator.js';

/** An aggregate from the operator's module. If it throws, its state is in doubt, so the query stops. */
export class UserAccumulator implements Accumulator {
  readonly saved: FieldNames = fieldsOf<UserAccumulator>()('states', 'counts');
  private readonly states = new Map<number, unknown>();
  private readonly counts = new Floats();
  private readonly definition: UserAggregate;
  private readonly converters: readonly ((value: Value) => unknown)[];
  private readonly convertResult: (value: unknown) => Value;
  private args: readonly Column[] = [];

  constructor(
    private readonly spec: AggregateSpec,
    types: readonly SqlType[],
    functions: UserModule,
  ) {
    this.definition = functions.get(String(spec.parameter)) as UserAggregate;
    this.converters = pick(types, spec.args).map(toJavaScript);
    this.convertResult = fromJavaScript(spec.type);
  }

  checkSavable(): void {
    for (const state of this.states.values()) this.checkPlain(state);
  }

  read(columns: readonly Column[]): void {
    this.args = pick(columns, this.spec.args);
  }

  open(group: number): void {
    this.guarded(() => this.states.set(group, this.definition.start()));
    this.counts.set(group, 0);
  }

  add(group: number, row: number, weight: number): void {
    if (this.args.some((column) => column.isNull(row))) return;
    const values = this.args.map((column, index) => this.converters[index](column.get(row)));
    const step = weight > 0 ? this.definition.add : this.definition.remove;
    this.counts.values[group] += weight;
    for (let copy = 0; copy < Math.abs(weight); copy++)
      this.guarded(() => this.states.set(group, step?.(this.states.get(group), ...values)));
  }

  write(group: number, into: Column, row: number): void {
    if (this.counts.values[group] === 0) into.clear(row);
    else this.guarded(() => into.set(row, this.convertResult(this.definition.result(this.states.get(group)))));
  }

  toRows(groups: Int32Array): Table {
    const state = TextColumn.empty(groups.length);
    for (const [row, group] of groups.entries()) {
      this.checkPlain(this.states.get(group));
      state.set(row, serialize(this.states.get(group)).toString('base64'));
    }
    return new Table(groups.length, { state, count: numbersAt(this.counts.values, groups) });
  }

  fromRows(rows: Table, groups: Int32Array): void {
    const state = rows.column('state');
    for (const [row, group] of groups.entries())
      this.states.set(group, deserialize(Buffer.from(state.get(row) as string, 'base64')));
    putNumbers(this.counts.values, groups, rows.numbers('count'));
  }

  close(group: number): void {
    this.states.delete(group);
  }

  /** An object of a class would come back without its methods. */
  private checkPlain(state: unknown): void {
    if (typeof state === 'object' && !isDeepStrictEqual(structuredClone(state), state))
      throw new Error(`the state of ${this.spec.parameter} is not plain data`);
  }

  private guarded(run: () => unknown): void {
    try {
      run();
    } catch (error) {
      throw new QueryFailure('function_failed', failureIn(String(this.spec.parameter), error));
    }
  }
}
