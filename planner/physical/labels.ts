/**
 * Names for rows and state that do not depend on the plan. A name follows the rows up from their scans: each operator
 * that changes which rows there are makes a new one of it, and a run of inner joins makes one of all its inputs' names.
 */
import { inBoundTerms } from '../logical/columns.js';
import { conjuncts, type Expr, keyOf } from '../logical/expr.js';
import type { Flow } from './flow.js';
import type { Content, StateLabel } from './migration-plan.js';
import type { OperatorBody } from './plan.js';

export interface Origin {
  /** The inputs whose inner join the rows are, in the order of their names, or just one. */
  readonly leaves: readonly string[];
  readonly conditions: readonly string[];
}

/** What only describes a part of a plan, and so does not tell two apart. */
const REMARKS = new Set([
  'text',
  'volume',
  'valuesKept',
  'reasons',
  'watched',
  'state',
  'contents',
  'box',
  'neededAfter',
]);

/** Equal for parts of plans that do the same. */
export function essenceOf(part: unknown): string {
  return textOf(part, REMARKS);
}

/** Of plain data, without the fields that are `ignored`. JSON.stringify is slow with a replacer. */
export function textOf(part: unknown, ignored: ReadonlySet<string>): string {
  if (typeof part !== 'object' || part === null) return typeof part === 'string' ? `${part.length}"${part}` : `${part}`;
  let text = '';
  if (Array.isArray(part)) {
    for (const item of part) text += `${textOf(item, ignored)},`;
    return `[${text}]`;
  }
  for (const name in part) {
    const value = (part as Record<string, unknown>)[name];
    if (value !== undefined && !ignored.has(name)) text += `${name}:${textOf(value, ignored)},`;
  }
  return `{${text}}`;
}

export function digest(...parts: readonly unknown[]): string {
  return digestOf(JSON.stringify(parts));
}

/** 64 bits, by two rounds of FNV-1a with different primes. */
export function digestOf(text: string): string {
  let low = 0x811c9dc5 | 0;
  let high = 0x9e3779b9 | 0;
  for (let at = 0; at < text.length; at++) {
    low = Math.imul(low ^ text.charCodeAt(at), 0x01000193);
    high = Math.imul(high ^ (high >>> 15) ^ text.charCodeAt(at), 0x85ebca6b);
  }
  return `${inBase36(high >>> 0)}-${inBase36(low >>> 0)}`;
}

/** Many times as fast as `toString(36)`, which takes a large number for a fraction. */
function inBase36(number: number): string {
  return (number >= 36 ? inBase36(Math.floor(number / 36)) : '') + '0123456789abcdefghijklmnopqrstuvwxyz'[number % 36];
}

export function originOf(...parts: readonly unknown[]): Origin {
  return { leaves: [digest(...parts)], conditions: [] };
}

export function joinedOrigin(inputs: readonly Origin[], conditions: readonly Expr[]): Origin {
  const own = conditions.flatMap(conjuncts).map((each) => digest(keyOf(each)));
  return {
    leaves: inputs.flatMap(({ leaves }) => leaves).sort(),
    conditions: [...inputs.flatMap((input) => input.conditions), ...own].sort(),
  };
}

/** The origin of what an operator gives, and the label of what it holds. */
export function labelsAfter(flow: Flow, body: OperatorBody): { origin: Origin; state?: StateLabel } {
  const passesAll =
    ['net', 'coordinate'].includes(body.kind) ||
    (body.kind === 'calculate' && body.conditions.length === 0) ||
    (body.kind === 'combine' && !body.holds);
  if (passesAll) return { origin: flow.origin };
  const origin = originOf(flow.origin.leaves, body.kind);
  if (!STATEFUL.has(body.kind)) return { origin };
  const name = digest(origin.leaves, flow.columns.map(inBoundTerms).map(keyOf));
  return { origin, state: { names: [name], placement: placementOf(flow) } };
}

export function placementOf({ partitionedBy = [], columns, parallelism, placedWith }: Flow): StateLabel['placement'] {
  const keys = partitionedBy.map((id) => columns.findIndex((column) => column.id === id));
  return parallelism > 1 && keys.length > 0 && !keys.includes(-1) ? { keys, routing: placedWith } : undefined;
}

export function contentOf({ origin, columns, ends, retracts }: Flow, filters: readonly Expr[] = []): Content {
  const name = digest(origin, ends, retracts);
  return { name, leaves: origin.leaves, columns: columns.map(inBoundTerms), filters, ends, retracts };
}

const STATEFUL: ReadonlySet<OperatorBody['kind']> = new Set([
  'hold',
  'expire',
  'repeat',
  'lastRows',
  'sessions',
  'aggregate',
  'combine',
  'over',
  'bestRows',
  'running',
  'views',
] as const);
