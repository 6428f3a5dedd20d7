/** The SELECT list: its stars, its names, and how GROUP BY and ORDER BY refer to it. */
import { SqlError } from '../../sql/sql-error.js';
import type { Expression, Select } from '../../sql/syntax.js';
import { matches } from '../catalog.js';
import type { Column } from '../expr.js';
import { type Field, fieldsOfTable, visible } from './scope.js';

export interface Item {
  readonly name: string;
  readonly value: Expression | Column;
  readonly at: number;
}

export function expandItems(select: Select, fields: readonly Field[]): Item[] {
  return select.items.flatMap((item): Item[] => {
    if (item.kind === 'expression') {
      return [
        { name: item.alias?.text ?? defaultName(item.expression), value: item.expression, at: item.expression.at },
      ];
    }
    if (!select.from)
      throw new SqlError('invalid_query', '* needs a FROM.', item.at, 'Add FROM, or list values instead.');
    const chosen = item.table ? fieldsOfTable(fields, item.table) : visible(fields);
    return chosen.map(({ name, column }) => ({ name, value: column, at: item.at }));
  });
}

/** The names that PostgreSQL gives. */
function defaultName(node: Expression): string {
  switch (node.kind) {
    case 'name':
      return node.parts[node.parts.length - 1].text;
    case 'call':
      return node.name;
    case 'cast': {
      const inner = defaultName(node.operand);
      return inner === '?column?' ? node.type.name.toLowerCase() : inner;
    }
    case 'case':
    case 'exists':
      return node.kind;
    case 'subquery': {
      const [item] = node.query.body.kind === 'select' ? node.query.body.items : [];
      return item?.kind === 'expression' ? (item.alias?.text ?? defaultName(item.expression)) : '?column?';
    }
    default:
      return '?column?';
  }
}

/** The position in the list that an ordinal or a bare name refers to. */
export function referencedItem(
  node: Expression,
  names: readonly string[],
  isSame: (a: number, b: number) => boolean,
): number | undefined {
  if (node.kind === 'number' && /^\d+$/.test(node.text)) {
    const position = Number(node.text);
    if (position >= 1 && position <= names.length) return position - 1;
    throw new SqlError(
      'invalid_query',
      `The result has no column number ${position}.`,
      node.at,
      `Use 1 to ${names.length}.`,
    );
  }
  if (node.kind !== 'name' || node.parts.length > 1) return undefined;
  const [name] = node.parts;
  const [first, ...others] = names.flatMap((each, index) => (matches(name, each) ? [index] : []));
  if (others.every((other) => isSame(first, other))) return first;
  throw new SqlError(
    'ambiguous_name',
    `More than one result column is called "${name.text}".`,
    node.at,
    'Use its position, or rename one with AS.',
  );
}

/** The parts of expressions that belong to the same SELECT. */
export function partsOf(nodes: readonly Expression[]): Expression[] {
  const parts = new Set(nodes);
  for (const part of parts) for (const child of childrenOf(part)) parts.add(child);
  return [...parts];
}

function childrenOf(node: Expression): readonly Expression[] {
  switch (node.kind) {
    case 'operator':
      return node.operands;
    case 'row':
      return node.items;
    case 'cast':
    case 'any':
      return [node.operand];
    case 'case':
      return [
        ...node.branches.flatMap(({ when, result }) => [when, result]),
        ...(node.otherwise ? [node.otherwise] : []),
      ];
    case 'call':
      return [
        ...node.args,
        ...(node.over?.partitionBy ?? []),
        ...(node.over?.orderBy ?? []).map(({ expression }) => expression),
      ];
    default:
      return [];
  }
}
