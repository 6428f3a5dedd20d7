import type { AggregateSpec, SqlType } from '../../planner/physical/plan.js';
import { type Column, layoutOf } from '../batch/column.js';
import { Program } from '../batch/program.js';
import type { UserModule } from '../expr/user-functions.js';
import { type Durable, type FieldNames, fieldsOf } from '../memory/durable.js';
import { type Piece, type Table, tableOf } from '../state/savepoint.js';
import type { Accumulator } from './accumulator.js';
import { Count, ExactSum } from './counts-and-sums.js';
import { DistinctValues, type Leaving, MOST_SHARING } from './distinct.js';
import { DoubleSum, Variance } from './float-sums.js';
import { BestSoFar, SortedValues } from './ordered.js';
import { SlidingBest } from './sliding-best.js';
import { UserAccumulator } from './user-aggregate.js';

interface Compiled {
  read(columns: readonly Column[]): void;
  open(group: number): void;
  add(group: number, row: number, weight: number): void;
  /** One column for each aggregate. */
  write(group: number, into: readonly Column[], row: number): void;
  close(group: number): void;
}

/** All the aggregates of one operator. `each` is compiled, so that every accumulator has call sites of its own. */
export class Accumulators implements Durable {
  readonly saved: FieldNames = fieldsOf<Accumulators>()('accumulators', 'distinctValues');
  readonly each: Compiled;
  private readonly accumulators: readonly Accumulator[];
  private readonly distinctValues: readonly DistinctValues[];
  private readonly sharers: readonly (readonly number[])[];

  constructor(specs: readonly AggregateSpec[], types: readonly SqlType[], leaving: Leaving, functions: UserModule) {
    this.accumulators = specs.map((spec) => create(spec, types, leaving === 'singly', functions));
    const sharers = distinctSharers(specs);
    this.sharers = sharers;
    this.distinctValues = sharers.map(
      (indexes) => new DistinctValues(distinctPositions(specs[indexes[0]]), layoutOf(types), indexes.length, leaving),
    );
    const program = new Program();
    const names = this.accumulators.map((accumulator) => program.constant(accumulator));
    const seen = this.distinctValues.map((values) => program.constant(values));
    const all = (call: string): string => [...names, ...seen].map((name) => `${name}.${call};`).join('\n');
    const passes = (index: number): string =>
      specs[index].filter === undefined ? 'true' : `input[${specs[index].filter}].values[row] === 1`;
    const adds = names.flatMap((name, index) =>
      specs[index].distinct ? [] : `if (${passes(index)}) ${name}.add(group, row, weight);`,
    );
    const distinctAdds = sharers.flatMap((indexes, set) => [
      `${seen[set]}.add(group, row, weight, ${indexes.map((index, bit) => `(${passes(index)}) << ${bit}`).join(' | ')});`,
      ...indexes.map(
        (index, bit) =>
          `if ((${seen[set]}.entered | ${seen[set]}.left) & ${1 << bit}) ${names[index]}.add(group, row, ${seen[set]}.left & ${1 << bit} ? -1 : 1);`,
      ),
    ]);
    this.each = program.build<Compiled>(
      'aggregate',
      `let input;
      return {
        read(columns) { input = columns;\n${all('read(columns)')} },
        open(group) {\n${all('open(group)')} },
        add(group, row, weight) {\n${[...adds, ...distinctAdds].join('\n')} },
        write(group, into, row) {\n${names.map((name, index) => `${name}.write(group, into[${index}], row);`).join('\n')} },
        close(group) {\n${all('close?.(group)')} },
      };`,
    );
  }

  /** For a savepoint: a table under each aggregate's name, and one more for the values of a DISTINCT one. */
  writer(names: readonly string[]): (groups: Int32Array) => [string, Table][] {
    const distinct = this.distinctValues.map((values) => values.writer());
    return (groups) => [
      ...this.accumulators.map((each, index): [string, Table] => [names[index], each.toRows(groups)]),
      ...this.sharers.flatMap((indexes, set) =>
        indexes.map((index, bit): [string, Table] => [`values of ${names[index]}`, distinct[set](groups, bit)]),
      ),
    ];
  }

  /** The groups must have just been opened. */
  load(piece: Piece, names: readonly string[], groups: Int32Array): void {
    for (const [index, each] of this.accumulators.entries()) each.fromRows(tableOf(piece, names[index]), groups);
    for (const [set, indexes] of this.sharers.entries())
      for (const [bit, index] of indexes.entries())
        this.distinctValues[set].load(tableOf(piece, `values of ${names[index]}`), groups, bit);
  }

  get rowsStored(): number {
    return [...this.accumulators, ...this.distinctValues].reduce((sum, { rowsStored = 0 }) => sum + rowsStored, 0);
  }
}

function distinctPositions({ args, orderBy }: AggregateSpec): number[] {
  return [...new Set([...args, ...orderBy.map(({ column }) => column)])];
}

/** The DISTINCT aggregates, in sets that can share one table of values. */
function distinctSharers(specs: readonly AggregateSpec[]): number[][] {
  const sets: number[][] = [];
  const keyOf = (index: number): string => distinctPositions(specs[index]).join();
  for (const index of [...specs.keys()].filter((each) => specs[each].distinct)) {
    const shared = sets.find((set) => set.length < MOST_SHARING && keyOf(set[0]) === keyOf(index));
    if (!shared?.push(index)) sets.push([index]);
  }
  return sets;
}

function create(spec: AggregateSpec, types: readonly SqlType[], retracts: boolean, functions: UserModule): Accumulator {
  switch (spec.fn) {
    case 'count':
      return new Count(spec);
    case 'sum':
      return spec.type.kind === 'double' ? new DoubleSum(spec) : new ExactSum(spec);
    case 'var_pop':
    case 'var_samp':
      return new Variance(spec);
    case 'min':
    case 'max':
    case 'first':
      if (!retracts) return new BestSoFar(spec, layoutOf(types));
      return new (spec.leavesAt === undefined ? SortedValues : SlidingBest)(spec, layoutOf(types));
    case 'percentile_cont':
    case 'percentile_disc':
    case 'string_agg':
      return new SortedValues(spec, layoutOf(types));
    case 'user':
      return new UserAccumulator(spec, types, functions);
  }
}
