/**
 * Names for the rows, columns and state of a plan's steps, by what they are computed from. Steps of two different queries
 * that have the same name do the same. The labels of `physical/labels.ts` cannot say that, as they leave out constants.
 */
import { columnKeysOf } from '../logical/column-keys.js';
import { constantTestOf } from '../logical/constant-tests.js';
import { columnAt, conjuncts, type Expr, keyOf, literal, mayFail, predicate } from '../logical/expr.js';
import { shifted } from '../logical/time-windows.js';
import { digest, essenceOf } from '../physical/labels.js';
import type {
  AggregateSpec,
  Component,
  OperatorSpec,
  Ordering,
  PhysicalPlan,
  Source,
  SpecOf,
  StateNames,
  Variant,
} from '../physical/plan.js';

/** The column that says which of a family's variants a row belongs to. */
export const VARIANT_COLUMN = 'own variant';

/** Gives a condition in terms of the columns with these names, if they are enough for it. */
export type Test = (columns: readonly string[]) => Expr | undefined;

export interface NamedRows {
  /** What they come from, and the conditions that they have passed since. */
  readonly base: string;
  readonly conditions: ReadonlyMap<string, Test>;
  readonly columns: readonly string[];
  /** Whether each is known to end. */
  readonly areFinite: boolean;
}

export interface NamedStep {
  readonly output: NamedRows;
  readonly state?: NamedState;
}

export interface NamedState {
  /** Equal for operators that hold the same rows, but for the `conditions`, though perhaps other columns and aggregates of them. */
  readonly name: string;
  readonly names: StateNames;
  /** Those that leave out whole entries, so that they might as well follow it. */
  readonly conditions: NamedRows['conditions'];
  /** The columns of its input in which an entry has one value. The others have no name here. */
  readonly entryColumns: readonly string[];
  readonly order?: string;
}

export interface NamedComponent {
  readonly steps: readonly NamedStep[];
  readonly output: NamedRows;
}

export interface Naming {
  /** The same for each version of one stream, table or named query, so long as it is read in the same way. */
  identify(source: Source, plan: PhysicalPlan): string;
  /** Some rows have been set aside, so which rows there are depends on all that is decoded and computed. */
  readonly isStrict?: boolean;
  /** The steps of this variant's family are named as those of its own plan are. */
  readonly variant?: number;
}

export function nameOfRows({ base, conditions }: NamedRows): string {
  return digest(base, [...conditions.keys()].sort());
}

export function nameSteps(plan: PhysicalPlan, naming: Naming): NamedComponent[] {
  const named: NamedComponent[] = [];
  for (const component of plan.components) {
    const inputs = component.feed ? [fedRows(plan, component, naming)] : inputsOf(component, named);
    const steps: NamedStep[] = [];
    for (const operator of component.operators)
      steps.push(stepOf(operator, steps.length > 0 ? [steps[steps.length - 1].output] : inputs, naming));
    named.push({ steps, output: steps.at(-1)?.output ?? inputs[0] });
  }
  return named;
}

/** Equal for plans that give the same result. */
export function nameOfResult(plan: PhysicalPlan, naming: Naming): string {
  const { output } = nameSteps(plan, naming)[plan.components.length - 1];
  return digest(nameOfRows(output), output.columns, plan.columns, plan.orderBy);
}

function rowsFrom(base: unknown, columns: readonly string[], areFinite = false): NamedRows {
  return { base: digest(base), conditions: new Map(), columns, areFinite };
}

function fedRows(plan: PhysicalPlan, { feed }: Component, { identify, isStrict }: Naming): NamedRows {
  if (feed?.kind !== 'scan') return rowsFrom(feed?.from, []);
  const source = plan.sources[feed.source];
  const keys = columnKeysOf(source);
  const nameOf = (field: number | string): string => (typeof field === 'number' ? keys[field] : field);
  const decoded = plan.components.flatMap((each) =>
    each.feed?.kind === 'scan' && each.feed.source === feed.source && isStrict ? each.feed.fields : [],
  );
  const read = [...new Set(decoded.filter((field) => typeof field === 'number').map(nameOf))].sort();
  return rowsFrom([identify(source, plan), read], feed.fields.map(nameOf), source.kind === 'stream');
}

/** One for each port, and then the store that it runs beside, if any. */
function inputsOf({ inputs }: Component, named: readonly NamedComponent[]): NamedRows[] {
  const [ports, beside]: [NamedRows[][], NamedRows[]] = [[], []];
  for (const { from, port, scheme } of inputs)
    if (scheme === 'beside') beside.push(named[from - 1].output);
    else if (scheme !== 'next') ports[port] = [...(ports[port] ?? []), named[from - 1].output];
  const united = (all: readonly NamedRows[]): NamedRows =>
    rowsFrom(
      all.map(nameOfRows),
      all[0].columns.map((_, at) => digest(all.map(({ columns }) => columns[at]))),
      all.every(({ areFinite }) => areFinite),
    );
  return [...ports.map((all) => (all.length === 1 ? all[0] : united(all))), ...beside];
}

function nameOfValue(expr: Expr, input: NamedRows): string {
  if (expr.kind === 'column') return input.columns[expr.id];
  if (expr.kind === 'literal') return keyOf(expr);
  // One without arguments may be about the row's own times, which a window changes.
  return digest(
    expr.fn,
    expr.type,
    expr.args.length > 0 ? expr.args.map((arg) => nameOfValue(arg, input)) : input.base,
  );
}

function namesOfOrder(orderBy: readonly Ordering[], { columns }: NamedRows): unknown {
  return orderBy.map((key) => [columns[key.column], key.descending, key.nullsFirst]);
}

function nameOfAggregate(
  { fn, type, args, distinct, filter, orderBy, parameter }: AggregateSpec,
  input: NamedRows,
): string {
  const { columns } = input;
  const operands = [args.map((at) => columns[at]), filter === undefined ? null : columns[filter]];
  return digest(fn, type, distinct, operands, namesOfOrder(orderBy, input), parameter);
}

/** The rows into an operator that deals with each value of the `keys` apart. Without keys, it deals with each row apart. */
function split(
  input: NamedRows,
  keys?: readonly string[],
): Pick<NamedState, 'conditions' | 'entryColumns'> & { readonly rows: string } {
  const passes = ([, test]: readonly [string, Test]): boolean =>
    !keys || (plain(keys).length > 0 && test(keys) !== undefined);
  const all = [...input.conditions];
  return {
    rows: nameOfRows({ ...input, conditions: new Map(all.filter((each) => !passes(each))) }),
    conditions: new Map(all.filter(passes)),
    entryColumns: input.columns.map((each) => (!keys || keys.includes(each) ? each : '')),
  };
}

function plain(columns: readonly (string | null)[]): (string | null)[] {
  return columns.filter((each) => each !== VARIANT_COLUMN);
}

function stepOf(operator: OperatorSpec, inputs: readonly NamedRows[], naming: Naming): NamedStep {
  const [input] = inputs;
  const { columns, areFinite } = input;
  const rows = [operator.kind, inputs.map(nameOfRows)];
  const at = (position?: number): string | null => (position === undefined ? null : columns[position]);
  const value = (expr: Expr | string | undefined): unknown =>
    typeof expr === 'object' ? nameOfValue(expr, input) : expr;
  const holding = (about: unknown, keys?: readonly number[]): Required<NamedStep> => {
    const { rows: own, ...entries } = split(
      input,
      keys?.map((key) => columns[key]),
    );
    const name = digest(operator.kind, own, inputs.slice(1).map(nameOfRows), about);
    return {
      state: { name, names: { columns, aggregates: [] }, ...entries },
      output: { ...rowsFrom(name, columns), conditions: entries.conditions },
    };
  };
  switch (operator.kind) {
    case 'calculate':
      return { output: calculated(operator, input, naming) };
    case 'net':
    case 'store':
      return { output: input };
    case 'coordinate':
      return { output: { ...input, columns: [...columns, 'coordinate'] } };
    case 'retime': {
      const { start, end, before, ownTime, standsFor, pane, knob, reach } = operator.timing;
      const timing = [value(start), value(end), before, at(ownTime), at(standsFor), pane, knob];
      const { state, output } = holding(timing);
      return { state, output: { ...output, areFinite: end !== 'forever' && reach !== undefined } };
    }
    case 'toEvents':
      return { output: rowsFrom([rows, operator.keep, plain(columns).sort()], columns, true) };
    case 'copies':
    case 'unnest': {
      const base = [rows, at(operator.kind === 'copies' ? operator.count : operator.array)];
      const added = operator.kind === 'unnest' ? ['element', 'ordinal'] : operator.numbered ? ['ordinal'] : [];
      return { output: rowsFrom(base, [...columns, ...added.map((each) => digest(base, each))], areFinite) };
    }
    case 'hold':
      return { ...holding(null), output: input };
    case 'expire':
      return holding(null);
    case 'repeat': {
      const { state, output } = holding([operator.steps, operator.marked], []);
      return { state, output: { ...output, areFinite: true } };
    }
    case 'lastRows': {
      const { partitionBy, ties, size, slide, deleted, version } = operator;
      return holding(
        [plain(partitionBy.map(at)).sort(), ties.map(at), size, slide, at(deleted), at(version)],
        partitionBy,
      );
    }
    case 'sessions': {
      const { partitionBy, time, gap } = operator;
      const { state, output } = holding([plain(partitionBy.map(at)).sort(), at(time), gap], partitionBy);
      const bounds = ['start', 'end'].map((each) => digest(state.name, each));
      return { state, output: { ...output, columns: [...columns, ...bounds], areFinite: true } };
    }
    case 'aggregate':
    case 'combine':
      return aggregated(operator, inputs);
    case 'over':
    case 'bestRows':
    case 'running':
      return framed(operator, input);
    case 'fanOut': {
      const own = operator.variants.find(({ id }) => id === naming.variant);
      if (own && operator.holds !== 'forever') return fannedOut(operator, own, input, naming);
      return { output: rowsFrom([rows, essenceOf(operator)], [...columns, 'variant']) };
    }
    default:
      return { output: joined(operator, inputs) };
  }
}

/** What a variant asks of the rows into a fan-out. */
export function testsOf({ tests, types }: SpecOf<'fanOut'>, { values }: Variant): Expr[] {
  return tests.map(({ column, fn }, at) =>
    predicate(fn, columnAt(column, types[column]), literal(values[at], types[column])),
  );
}

/** To one variant, a fan-out is a filter and perhaps a RANGE, whose rows it then has. */
function fannedOut(operator: SpecOf<'fanOut'>, own: Variant, input: NamedRows, naming: Naming): NamedStep {
  const { types, ownTime, standsFor } = operator;
  const filtered = calculated({ kind: 'calculate', conditions: testsOf(operator, own), types }, input, naming);
  const end = ownTime !== undefined && shifted(columnAt(ownTime, types[ownTime]), own.length as number);
  const { state, output }: NamedStep = end
    ? stepOf({ kind: 'retime', types, timing: { end, ownTime, standsFor } }, [filtered], naming)
    : { output: filtered };
  // What it holds it gives as changes, unlike a window.
  const base = end ? digest('fanOut', output.base) : output.base;
  return { state, output: { ...output, base, columns: [...output.columns, VARIANT_COLUMN] } };
}

/** A comparison with a constant has one name, however it is written. */
function nameOfCondition(condition: Expr, input: NamedRows): string {
  const test = constantTestOf(condition);
  return test ? digest(test.fn, nameOfValue(test.expr, input), test.value) : nameOfValue(condition, input);
}

function calculated({ conditions, outputs }: SpecOf<'calculate'>, input: NamedRows, { isStrict }: Naming): NamedRows {
  const tests = conditions
    .flatMap(conjuncts)
    .map((each): [string, Test] => [nameOfCondition(each, input), (columns) => inTermsOf(each, input, columns)]);
  const risks = (isStrict ? (outputs?.filter(mayFail) ?? []) : []).map((each): [string, Test] => [
    nameOfValue(each, input),
    () => undefined,
  ]);
  return {
    ...input,
    conditions: new Map([...risks, ...input.conditions, ...tests]),
    columns: outputs?.map((each) => nameOfValue(each, input)) ?? input.columns,
  };
}

function inTermsOf(expr: Expr, input: NamedRows, columns: readonly string[]): Expr | undefined {
  if (expr.kind === 'literal') return expr;
  const position = columns.indexOf(nameOfValue(expr, input));
  if (position >= 0) return columnAt(position, expr.type);
  if (expr.kind === 'column' || expr.args.length === 0) return undefined;
  const args = expr.args.map((arg) => inTermsOf(arg, input, columns));
  return args.every((arg) => arg !== undefined) ? { ...expr, args } : undefined;
}

function aggregated(operator: SpecOf<'aggregate' | 'combine'>, inputs: readonly NamedRows[]): NamedStep {
  const [input] = inputs;
  const { columns } = input;
  const isFirst = operator.kind === 'combine';
  const keys = isFirst ? columns.slice(0, operator.keys) : operator.keys.map((at) => columns[at]);
  const how = isFirst
    ? operator.holds
    : [operator.over, operator.until && [keys[operator.until.key], operator.until.after]];
  const { rows, ...entries } = split(input, keys);
  const name = digest(operator.kind, rows, inputs.slice(1).map(nameOfRows), plain(keys).sort(), how);
  const values = operator.aggregates.map((each) => nameOfAggregate(each, input));
  const aggregates = values.map((each, at) => `${each} ${operator.aggregates[at].leavesAt !== undefined}`);
  const areFinite = isFirst ? input.areFinite : operator.over === 'instants';
  return {
    state: { name, names: { columns: entries.entryColumns, aggregates }, ...entries },
    output: { ...rowsFrom(name, [...keys, ...values], areFinite), conditions: entries.conditions },
  };
}

function framed(operator: SpecOf<'over' | 'bestRows' | 'running'>, input: NamedRows): NamedStep {
  const { columns } = input;
  const { partitionBy, orderBy, ties } = operator;
  const keys = partitionBy.map((at) => columns[at]).sort();
  const { rows, ...entries } = split(input, keys);
  const partitions = [rows, plain(keys)];
  const order = [namesOfOrder(orderBy, input), ties.map((at) => columns[at])];
  const frame = operator.kind === 'bestRows' ? null : operator.frame;
  const aggregates =
    operator.kind === 'bestRows' ? [] : operator.aggregates.map((each) => nameOfAggregate(each, input));
  const positions =
    operator.kind === 'bestRows'
      ? ['row_number'].slice(0, Number(operator.numbered))
      : operator.positions.map(({ fn, args }) => [fn, ...args.map((at) => columns[at])].join());
  const added = [...aggregates, ...positions].map((each) => digest(partitions, order, frame, each));
  if (operator.kind === 'running') {
    const name = digest('running', partitions, order, frame, operator.lag);
    return {
      state: { name, names: { columns, aggregates }, ...entries },
      output: { ...input, columns: [...columns, ...added] },
    };
  }
  // Rows that tie are ordered by their other columns.
  const ranked = digest(order, plain(columns));
  return {
    state: { name: digest('ranked', partitions), names: { columns, aggregates: [] }, order: ranked, ...entries },
    output: {
      ...rowsFrom([partitions, ranked, operator.limit, operator.limit && positions[0]], [...columns, ...added]),
      conditions: entries.conditions,
    },
  };
}

function joined(operator: SpecOf<'join' | 'multiJoin' | 'probe' | 'views'>, all: readonly NamedRows[]): NamedRows {
  const inputs = operator.kind === 'join' ? all.slice(0, 2) : all;
  const columns = inputs.flatMap((input, port) => input.columns.map((each) => `${port} ${each}`));
  const isInner = operator.kind !== 'views' && (operator.kind !== 'join' || operator.type === 'inner');
  const areFinite = isInner && inputs.some((input) => input.areFinite);
  const rows = inputs.map(nameOfRows);
  if (operator.kind === 'views') {
    const base = digest(rows, columns, essenceOf(operator));
    const { length } = [...(operator.views.at(-1) ?? []), ...operator.measures];
    return rowsFrom(
      base,
      Array.from({ length }, (_, at) => digest(base, at)),
    );
  }
  const outputs = operator.outputs.map((at) => columns[at] ?? `mark ${at - columns.length}`);
  if (operator.kind !== 'join') {
    const [required, own] =
      operator.kind === 'probe'
        ? [operator.required, operator.seesInstant]
        : [operator.inputs.map((input) => input.required), [operator.driver, operator.merge]];
    return rowsFrom([operator.kind, rows, columns, essenceOf([operator.ties, required, own])], outputs, areFinite);
  }
  const { type, method, sides, nullsMatch, condition } = operator;
  const keys = sides.map((side, port) => [side.keys.map((at) => inputs[port].columns[at]), side.band, side.limits]);
  const test = condition && nameOfValue(condition, { ...inputs[0], columns });
  return rowsFrom([rows, type, method === 'lookup', keys, nullsMatch, test], outputs, areFinite);
}
