import type { AggregateSpec, SqlType } from '../../planner/physical/plan.js';
import { type Column, layoutOf } from '../batch/column.js';
import { Program } from '../expr/program.js';
import type { UserModule } from '../expr/user-functions.js';
import type { Durable } from '../state/durable.js';
import type { Accumulator } from './accumulator.js';
import { Count, ExactSum } from './counts-and-sums.js';
import { Distinct } from './distinct.js';
import { DoubleSum, Variance } from './float-sums.js';
import { BestSoFar, SortedValues } from './ordered.js';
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
  readonly saved = ['accumulators'];
  readonly each: Compiled;
  private readonly accumulators: readonly Accumulator[];

  constructor(specs: readonly AggregateSpec[], types: readonly SqlType[], retracts: boolean, functions: UserModule) {
    this.accumulators = specs.map((spec) => {
      const accumulator = create(spec, types, retracts, functions);
      return spec.distinct ? new Distinct(accumulator, spec, layoutOf(types)) : accumulator;
    });
    const program = new Program();
    const names = this.accumulators.map((accumulator) => program.constant(accumulator));
    const all = (line: (name: string, index: number) => string): string => names.map(line).join('\n');
    const passes = (index: number): string =>
      specs[index].filter === undefined ? '' : `if (input[${specs[index].filter}].values[row] === 1) `;
    this.each = program.build<Compiled>(
      'aggregate',
      `let input;
      return {
        read(columns) { input = columns;\n${all((name) => `${name}.read(columns);`)} },
        open(group) {\n${all((name) => `${name}.open(group);`)} },
        add(group, row, weight) {\n${all((name, index) => `${passes(index)}${name}.add(group, row, weight);`)} },
        write(group, into, row) {\n${all((name, index) => `${name}.write(group, into[${index}], row);`)} },
        close(group) {\n${all((name) => `${name}.close?.(group);`)} },
      };`,
    );
  }

  get rowsStored(): number {
    return this.accumulators.reduce((sum, { rowsStored = 0 }) => sum + rowsStored, 0);
  }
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
      return retracts ? new SortedValues(spec, layoutOf(types)) : new BestSoFar(spec, layoutOf(types));
    case 'percentile_cont':
    case 'percentile_disc':
    case 'string_agg':
      return new SortedValues(spec, layoutOf(types));
    case 'user':
      return new UserAccumulator(spec, types, functions);
  }
}
