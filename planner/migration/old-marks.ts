/**
 * HybMig's characteristics table (Yang, Krämer, Papadias and Seeger, 2007, §3.2), where it has several entries. Each is
 * a set of inputs, and the old joins owe a result if its rows of some one entry are all old. So those inputs get one
 * more column, which says whether a row is old, and each join drops the rows that no entry can still claim.
 */
import { allOf, anyOf, type Column, columnAt, TRUE, transformExpr } from '../logical/expr.js';
import { BOOLEAN, type SqlType } from '../logical/types.js';
import type { OperatorSpec, SpecOf } from '../physical/plan.js';
import { isLeaf } from './contents.js';
import type { Draft, DraftInput } from './drafts.js';

/** The names of some inputs. */
export type Entry = readonly string[];

type Step = SpecOf<'join' | 'calculate'>;

export function canCarryMarks(joins: readonly Draft[]): boolean {
  return joins.every(
    ({ operators: [first, ...rest] }) => first?.kind === 'join' && rest.every(({ kind }) => kind === 'calculate'),
  );
}

/** Changes the joins under `root`. The rows that they are handed are marked as old. Those that are fed must not be. */
export function markOld(root: Draft, entries: readonly Entry[]): void {
  const resultTypes = typesAfter(root.operators.at(-1) as Step);
  const marked = new Map<Draft, string[]>();
  /** Gives the inputs whose marks follow its own columns. */
  const onEdge = (edge: DraftInput): string[] => {
    const leaves = edge.contents?.[0].leaves ?? [];
    const marks = isLeaf(edge) ? leaves.filter((leaf) => entries.flat().includes(leaf)) : onJoin(edge.from);
    edge.contents = edge.contents?.map((each) => ({ ...each, columns: [...each.columns, ...marks.map(() => TRUE)] }));
    return marks;
  };
  const onJoin = (draft: Draft): string[] => {
    const known = marked.get(draft);
    if (known) return known;
    const [left, right] = draft.inputs.map(onEdge);
    const marks = [...left, ...right];
    draft.operators = (draft.operators as Step[]).flatMap((operator) =>
      operator.kind === 'join'
        ? [widenedJoin(operator, left.length, right.length), ...claiming(operator, marks, entries)]
        : [widened(operator, marks.length)],
    );
    marked.set(draft, marks);
    return marks;
  };
  const types = withMarks(resultTypes, onJoin(root).length);
  root.operators = [...root.operators, { kind: 'calculate', conditions: [], outputs: columnsOf(resultTypes), types }];
}

function widenedJoin(join: SpecOf<'join'>, lefts: number, rights: number): OperatorSpec {
  const [left, right] = join.sides;
  const shifted = (column: number): number => (column < left.types.length ? column : column + lefts);
  const [leftMarks, rightMarks] = [marksAfter(left.types, lefts), marksAfter(right.types, rights)];
  return {
    ...join,
    types: withMarks(join.types, lefts),
    sides: [
      { ...left, types: withMarks(left.types, lefts) },
      { ...right, types: withMarks(right.types, rights) },
    ],
    condition:
      join.condition &&
      transformExpr(join.condition, (node) => (node.kind === 'column' ? { ...node, id: shifted(node.id) } : node)),
    outputs: [
      ...join.outputs.map(shifted),
      ...leftMarks.map(({ id }) => id),
      ...rightMarks.map(({ id }) => left.types.length + lefts + id),
    ],
  };
}

function widened(operator: SpecOf<'calculate'>, marks: number): OperatorSpec {
  const { types, outputs } = operator;
  return { ...operator, types: withMarks(types, marks), outputs: outputs && [...outputs, ...marksAfter(types, marks)] };
}

/** Nothing can be dropped while some entry has none of its inputs in the row. */
function claiming(join: Step, marks: Entry, entries: readonly Entry[]): OperatorSpec[] {
  const types = typesAfter(join);
  const claims = entries.map((entry) => marksAfter(types, marks.length).filter((_, at) => entry.includes(marks[at])));
  if (claims.some(({ length }) => length === 0)) return [];
  const conditions = [anyOf(claims.map(allOf))];
  const text = 'keep the rows that the new joins cannot find';
  return [{ kind: 'calculate', conditions, types: withMarks(types, marks.length), text }];
}

function typesAfter(step: Step): readonly SqlType[] {
  if (step.kind === 'calculate') return step.outputs?.map(({ type }) => type) ?? step.types;
  const both = step.sides.flatMap(({ types }) => types);
  return step.outputs.map((column) => both[column]);
}

function withMarks(types: readonly SqlType[], marks: number): SqlType[] {
  return [...types, ...Array<SqlType>(marks).fill(BOOLEAN)];
}

function marksAfter(types: readonly SqlType[], marks: number): Column[] {
  return columnsOf(withMarks(types, marks)).slice(types.length);
}

function columnsOf(types: readonly SqlType[]): Column[] {
  return types.map((type, id) => columnAt(id, type));
}
