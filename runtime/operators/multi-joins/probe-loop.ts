/**
 * The one loop of every join of many inputs. It takes a row, and for each step of a probe order has a loop over the
 * rows that an index gives, one inside another. What is done with a full match is the caller's.
 */
import type { Ownership } from '../../../planner/physical/plan.js';
import type { Batch } from '../../batch/batch.js';
import type { BatchBuilder } from '../../batch/batch-builder.js';
import { type Column, type Layout, newColumn } from '../../batch/column.js';
import { Program } from '../../batch/program.js';
import { copyCode } from '../../batch/row-code.js';
import { ExpressionCompiler } from '../../expr/compiler.js';
import type { SlotSearch } from '../../state/join-index.js';
import { type Floats, NONE } from '../../state/vectors.js';
import type { OperatorContext } from '../operator.js';
import type { Place, Step } from './steps.js';

/** Source text for a column object, and for the row in it. */
export interface Located {
  readonly column: string;
  readonly row: string;
}

/** What the code for a match is written with. The probing row is row `rowOf(first)` of `batch`. */
export interface MatchScope {
  readonly program: Program;
  rowOf(input: number): string;
  /** By its position among the columns of all the inputs. */
  locate(position: number): Located;
}

export interface LoopSpec {
  readonly layouts: readonly Layout[];
  readonly first: number;
  readonly steps: readonly Step[];
  /** For each step, the stored columns and the index that it searches. */
  readonly targets: readonly { readonly columns: readonly Column[]; readonly search: SlotSearch }[];
  readonly ownership?: Ownership;
  readonly onMatch: (scope: MatchScope) => string;
}

/** However little a join gives, it pauses after this many, so that other tasks get their turn. */
export const VISITS_PER_PAUSE = 1_000_000;

/** Counts the work of a loop, and stops it. */
export class Meter {
  lookups = 0;
  /** Stored rows that a loop has come to. */
  visits = 0;
  /** A loop pauses once there have been this many. */
  pauseAt = Infinity;
}

/** Gives true if it paused. Called again as `resumed`, with no index changed, it goes on where it was. */
export type ProbeLoop = (batch: Batch, row: number, resumed: boolean) => boolean;

export function compileLoop(
  { layouts, first, steps, targets, ownership, onMatch }: LoopSpec,
  meter: Meter,
  { functions, setAside, task }: Pick<OperatorContext, 'functions' | 'setAside' | 'task'>,
): ProbeLoop {
  const program = new Program();
  const places = layouts.flatMap((layout, input) => layout.map((_, column): Place => ({ input, column })));
  const stored = new Map(
    steps.map(({ input }, step) => [input, targets[step].columns.map((column) => program.constant(column))]),
  );
  const rowOf = (input: number): string => `row${input}`;
  const at = ({ input, column }: Place): Located => ({
    column: stored.get(input)?.[column] ?? `columns[${column}]`,
    row: rowOf(input),
  });
  const locate = (position: number): Located => at(places[position]);
  const [counts, slots] = [program.constant(meter), program.constant(new Int32Array(steps.length))];

  const tests = ({ conditions }: Step): string => {
    if (conditions.length === 0) return '';
    const compiler = new ExpressionCompiler(program, locate, functions, conditions);
    const holds = conditions.map((condition) => compiler.holds(condition)).join(' && ');
    const report = `${program.constant(setAside)}(error, batch.weight[${rowOf(first)}])`;
    return `try { ${compiler.declarations()} if (!(${holds})) continue; } catch (error) { ${report}; continue; }`;
  };
  const ownershipTest = ({ side, columns, owners }: Ownership): string => {
    const digits = columns.map((column, input) => `${at({ input, column }).column}.values[${rowOf(input)}]`);
    const cell = digits.reduce((high, digit) => `(${high} * ${side} + ${digit})`);
    return `if (${program.constant(Uint8Array.from(owners))}[${cell}] !== ${task}) continue;`;
  };
  const nest = (depth: number): string => {
    if (depth === steps.length) return onMatch({ program, rowOf, locate });
    const step = steps[depth];
    const [row, search] = [rowOf(step.input), program.constant(targets[depth].search)];
    const keys = gatheredKeys(
      program,
      step.keys.map((key) => ({ ...at(key), storage: layouts[key.input][key.column] })),
    );
    const pause = `${steps.map(({ input }, each) => `${slots}[${each}] = ${rowOf(input)};`).join(' ')} return true;`;
    const visit =
      depth < steps.length - 1
        ? `if (!resumed) { ${counts}.visits++; ${tests(step)} }`
        : `if (!resumed && ${counts}.visits >= ${counts}.pauseAt) { ${pause} }
          resumed = false; ${counts}.visits++; ${ownership ? ownershipTest(ownership) : ''} ${tests(step)}`;
    return `let ${row} = ${slots}[${depth}];
      if (!resumed) { ${keys.code} ${counts}.lookups++; ${row} = ${search}.first(${keys.columns}, 0); }
      for (; ${row} !== ${NONE}; ${row} = ${search}.after(${row})) {\n${visit}\n${nest(depth + 1)} }`;
  };
  const body = nest(0);
  return program.build<ProbeLoop>(
    'probe',
    `return (batch, ${rowOf(first)}, resumed) => { const { columns } = batch;\n${body}\nreturn false; };`,
  );
}

/** Values from several rows as one row: source text for its `columns`, and the `code` that fills them. */
export function gatheredKeys(
  program: Program,
  values: readonly (Located & Pick<Column, 'storage'>)[],
): { columns: string; code: string } {
  const columns = values.map(({ storage }) => newColumn(storage, 1));
  const copies = values.map(({ column, row, storage }, key) => {
    const target = program.constant(columns[key]);
    return storage === 'text' ? `${target}.pointAt(${column}, ${row});` : copyCode(storage, target, '0', column, row);
  });
  return { columns: program.constant(columns), code: copies.join(' ') };
}

/** Code that adds a match to `output`: it holds while all its rows do, with the product of their weights. */
export function emitting(
  output: BatchBuilder,
  outputs: readonly number[],
  first: number,
  others: ReadonlyMap<
    number,
    { readonly ends: Pick<Floats, 'values'>; readonly weights: Pick<Floats, 'values'>; readonly isPlain?: boolean }
  >,
): LoopSpec['onMatch'] {
  return ({ program, rowOf, locate }) => {
    const values = (own: string, field: 'ends' | 'weights', plain: number): string[] => [
      `batch.${own}[${rowOf(first)}]`,
      ...[...others].map(([input, rows]) => {
        const stored = `${program.constant(rows[field])}.values[${rowOf(input)}]`;
        return 'isPlain' in rows ? `(${program.constant(rows)}.isPlain ? ${plain} : ${stored})` : stored;
      }),
    ];
    const copies = outputs.map((position, index) => {
      const { column, row } = locate(position);
      return copyCode(output.columns[index].storage, program.constant(output.columns[index]), 'added', column, row);
    });
    const [end, weight] = [`Math.min(${values('end', 'ends', Infinity)})`, values('weight', 'weights', 1).join(' * ')];
    return `const added = ${program.constant(output)}.add(batch.start[${rowOf(first)}], ${end}, ${weight});\n${copies.join('\n')}`;
  };
}
