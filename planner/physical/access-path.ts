/** How a one-off SELECT gets at the rows that a running query holds. */
import { type ConstantTest, constantTestOf } from '../logical/constant-tests.js';
import { type Expr, isCall, predicate } from '../logical/expr.js';
import type { Component, PhysicalPlan } from './plan.js';

const MOST_KEYS = 1000;

type Constant = ConstantTest['value'];

export interface IndexDefinition {
  readonly name: string;
  readonly columns: readonly number[];
}

/** The values whose first columns are `equal`, and whose next is from `low` through `high`. */
export interface KeyRange {
  readonly equal: readonly Constant[];
  readonly low?: Constant;
  readonly high?: Constant;
}

/** The plan keeps all its filters, so a path may give more rows than pass them. */
export type AccessPath =
  | { readonly how: 'scan' }
  | { readonly how: 'lookup' | 'counts'; readonly index: IndexDefinition; readonly ranges: readonly KeyRange[] };

/** With `mayCount`, a read of nothing but an index's columns takes each value once, with its count. */
export function accessPathOf(
  plan: PhysicalPlan,
  source: number,
  indexes: readonly IndexDefinition[],
  mayCount: boolean,
): AccessPath {
  const [scan, another] = plan.components.filter(({ feed }) => feed?.kind === 'scan' && feed.source === source);
  if (another || scan?.feed?.kind !== 'scan') return { how: 'scan' };
  const { fields } = scan.feed;
  const conditions = conditionsAfter(scan, plan);
  const paths = indexes.map((index) => {
    const { ranges, bound } = rangesOf(
      index.columns.map((column) => fields.indexOf(column)),
      conditions,
    );
    const isCovered = mayCount && fields.every((field) => index.columns.includes(field as number));
    return { how: isCovered ? 'counts' : 'lookup', index, ranges, worth: 2 * bound + Number(isCovered) } as const;
  });
  const [best] = paths.sort((a, b) => b.worth - a.worth || a.index.columns.length - b.index.columns.length);
  return best?.worth > 0 ? best : { how: 'scan' };
}

/** Those that every row of a scan must pass, though perhaps only after being dealt out. */
function conditionsAfter({ id, operators }: Component, { components }: PhysicalPlan): readonly Expr[] {
  const [reader, another] = components.filter(({ inputs }) => inputs.some(({ from }) => from === id));
  const isDealt = operators.length === 0 && !another && reader?.inputs.every(({ scheme }) => scheme === 'round_robin');
  const [first] = isDealt ? reader.operators : operators;
  return first?.kind === 'calculate' ? first.conditions : [];
}

/** `bound` counts 2 for each of the columns that is fixed, and 1 for a range on the next. */
function rangesOf(positions: readonly number[], conditions: readonly Expr[]): { ranges: KeyRange[]; bound: number } {
  let prefixes: Constant[][] = [[]];
  for (const [fixed, position] of positions.entries()) {
    const testsOf = (some: readonly Expr[]): ConstantTest[] =>
      some
        .flatMap((each) => constantTestOf(each) ?? [])
        .filter(({ expr }) => expr.kind === 'column' && expr.id === position);
    const tests = testsOf(conditions);
    const lists = conditions.flatMap((each) => {
      const items = isCall(each, 'in') ? each.args.slice(1).map((item) => predicate('eq', each.args[0], item)) : [];
      return items.length > 0 && testsOf(items).length === items.length ? [testsOf(items)] : [];
    });
    const [choices] = [...tests.filter(({ fn }) => fn === 'eq').map((test) => [test]), ...lists];
    if (choices && choices.length * prefixes.length <= MOST_KEYS) {
      const values = [...new Set(choices.map(({ value }) => value))];
      prefixes = prefixes.flatMap((prefix) => values.map((value) => [...prefix, value]));
      continue;
    }
    const [low, high] = ['g', 'l'].map((side) => tests.find(({ fn }) => fn.startsWith(side))?.value);
    const ranges = prefixes.map((equal) => ({ equal, low, high }));
    return { ranges, bound: 2 * fixed + Number(low !== undefined || high !== undefined) };
  }
  return { ranges: prefixes.map((equal) => ({ equal })), bound: 2 * positions.length };
}
