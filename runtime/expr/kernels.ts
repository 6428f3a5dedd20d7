/** The loops that compiled expressions run in. */
import type { Evaluate, Expr } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import { type Column, newColumn, storageOf, TextColumn, type Value } from '../batch/column.js';
import { Program } from '../batch/program.js';
import { Strings } from '../batch/strings.js';
import { toLiteral } from '../values/conversions.js';
import { reasonOf } from '../values/row-error.js';
import { ExpressionCompiler } from './compiler.js';
import { cutterFor } from './text-parts.js';
import type { UserModule } from './user-functions.js';

export interface Calculated {
  /** The rows that passed. */
  readonly kept: Int32Array;
  readonly count: number;
  /** One value for each of them. */
  readonly outputs: Column[];
}

export type RowLoop = (batch: Batch, onFailure: (error: unknown, row: number) => void) => Calculated;

export function compileRowLoop(conditions: readonly Expr[], outputs: readonly Expr[], functions: UserModule): RowLoop {
  const program = new Program();
  const read = new Set<number>();
  const locate = (position: number) => {
    read.add(position);
    return { column: `c${position}`, row: 'i', strings: `s${position}` };
  };
  const cutters = outputs.map(cutterFor);
  const inLoop = outputs.filter((_, index) => !cutters[index]);
  const compiler = new ExpressionCompiler(program, locate, functions, [...conditions, ...inLoop]);
  const tests = conditions.map((condition) => `if (!${compiler.holds(condition)}) continue;`);
  const stores = inLoop.map((output, index) => `o${index}.set(count, ${compiler.value(output)});`);
  let stored = 0;
  const results = cutters.map((cutter) =>
    cutter ? `${program.constant(cutter)}(columns, kept, count)` : `o${stored++}`,
  );
  const create = program.constant(newColumn);
  const strings = program.constant((column: Column, size: number) =>
    column instanceof TextColumn ? new Strings(column, size) : undefined,
  );
  return program.build<RowLoop>(
    'calculate',
    `return (batch, onFailure) => {
      const { size, start, columns } = batch;
      ${[...read].map((position) => `const c${position} = columns[${position}], s${position} = ${strings}(c${position}, size);`).join(' ')}
      ${inLoop.map(({ type }, index) => `const o${index} = ${create}('${storageOf(type)}', size);`).join(' ')}
      const kept = new Int32Array(size);
      let count = 0;
      for (let i = 0; i < size; i++) {
        try {
          ${compiler.declarations()}
          ${[...tests, ...stores].join('\n')}
          kept[count++] = i;
        } catch (error) {
          onFailure(error, i);
        }
      }
      return { kept, count, outputs: [${results}] };
    };`,
  );
}

export type PairTest = (
  left: readonly Column[],
  leftRow: number,
  right: readonly Column[],
  rightRow: number,
  weight: number,
) => boolean;

/** A join's condition. A pair for which it fails does not match. */
export function compilePairTest(
  condition: Expr,
  leftWidth: number,
  functions: UserModule,
  onFailure: (error: unknown, weight: number) => void,
): PairTest {
  const program = new Program();
  const locate = (position: number) =>
    position < leftWidth ? { column: `a[${position}]`, row: 'i' } : { column: `b[${position - leftWidth}]`, row: 'j' };
  const compiler = new ExpressionCompiler(program, locate, functions, [condition]);
  const test = compiler.holds(condition);
  const report = program.constant(onFailure);
  const body = `${compiler.declarations()} try { return ${test}; } catch (error) { ${report}(error, weight); return false; }`;
  return program.build<PairTest>('join-condition', `return (a, i, b, j, weight) => { ${body} };`);
}

/** For the planner, which folds constants with the very code that would compute them. */
export function evaluator(functions: UserModule): Evaluate {
  return (expr) => {
    const program = new Program();
    const noColumns = (): never => {
      throw new Error('a constant has no columns');
    };
    const compiler = new ExpressionCompiler(program, noColumns, functions, [expr]);
    const code = compiler.value(expr);
    try {
      return toLiteral(program.build<Value>('constant', `${compiler.declarations()} return ${code};`), expr.type);
    } catch (error) {
      return { kind: 'failure', message: reasonOf(error) };
    }
  };
}
