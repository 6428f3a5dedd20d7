/** Decides whether the tasks of a join keep indexes, or merge sorted runs. Any scheme that stores a row where it probes can do either. */
import { type Column, columnAt, type Expr, predicate } from '../../logical/expr.js';
import type { BuildContext } from '../context.js';
import type { Flow } from '../flow.js';
import type { OperatorSpec, SpecOf } from '../plan.js';
import { fitsIn } from '../preferences.js';
import { commonOrder } from './common-order.js';

type MultiJoin = SpecOf<'multiJoin'>;

/** `flow` has just its join so far. `what` names that for EXPLAIN, and `inputs` are the columns of each of its inputs. */
export function withLocalJoin(
  flow: Flow,
  what: string,
  inputs: readonly (readonly Column[])[],
  { settings, memoryLimit, graph, isOnline }: BuildContext,
): Flow {
  const isAsked = settings.local_join === 'merge';
  const isTooLarge = graph.estimates && flow.estimate && !fitsIn(memoryLimit, { estimate: flow.estimate });
  if (!isAsked && (settings.local_join === 'index' || !isTooLarge)) return flow;
  const withReason = (reason: string): Flow => ({ ...flow, reasons: [...(flow.reasons ?? []), reason] });
  const declined = (why: string): Flow => (isAsked ? withReason(`it keeps indexes, since ${why}`) : flow);

  const join = flow.strategy === 'adaptive_grid' ? undefined : asMultiJoin(flow.operators[0]);
  if (!join) return declined('only an inner join that lists its matches can merge, and not under every strategy');
  if (join.inputs.some(({ retracts }) => retracts)) return declined('rows that are taken back cannot be merged');
  const merge = commonOrder(join);
  if (!merge) return declined('no equality, band or interval gives all its inputs one order');
  // A hash table touches few pages for each row, but an estimate must not slow down as the table outgrows the cache.
  if (!isAsked && !merge.sweep && !isOnline) return flow;

  const by = [
    ...(merge.groups[0].length > 0
      ? [`a hash of ${merge.groups[0].map((column) => inputs[0][column].name).join(', ')}`]
      : []),
    ...(merge.sweep ? [[...new Set(merge.sweep.map(({ key }, input) => inputs[input][key].name))].join(', ')] : []),
  ];
  const ties = { equalities: [], ranges: [], tests: [...equalityTests(join), ...join.ties.tests] };
  const text = `${what}, merging runs that are sorted by ${by.join(' and then ')}`;
  return {
    ...(isAsked ? flow : withReason('it merges, since its state is not expected to fit in memory')),
    operators: [{ ...join, ties, adapts: false, merge, text }],
  };
}

function asMultiJoin(operator: OperatorSpec): MultiJoin | undefined {
  if (operator.kind === 'multiJoin') return operator;
  if (operator.kind !== 'join' || operator.type !== 'inner' || operator.method === 'stores') return undefined;
  const { sides, nullsMatch, condition, method, outputs, types } = operator;
  const [left, right] = sides;
  const equal = left.keys.length - (left.band ? 1 : (left.limits?.length ?? 0));
  const index = { keys: left.keys.slice(equal), band: left.band, limits: left.limits };
  return {
    kind: 'multiJoin',
    types,
    inputs: sides.map((side) => ({
      types: side.types,
      required: side.keys.filter((_, key) => !nullsMatch[key]),
      retracts: side.retracts,
    })),
    names: ['left', 'right'],
    ties: {
      equalities: left.keys.slice(0, equal).map((column, key) => [column, right.keys[key]]),
      ranges: [{ from: 1, to: 0, columns: right.keys.slice(equal), index }],
      tests: condition ? [{ inputs: 0b11, condition }] : [],
    },
    orders: [[1], method === 'lookup' ? [] : [0]],
    adapts: false,
    driver: method === 'lookup' ? 0 : undefined,
    outputs,
  };
}

/** Keys that differ may have one hash. A NULL that matches nothing never gets as far as these. */
function equalityTests({ inputs, ties }: MultiJoin): MultiJoin['ties']['tests'] {
  const columnOf = (input: number, column: number): Expr =>
    columnAt(
      inputs.slice(0, input).reduce((sum, { types }) => sum + types.length, column),
      inputs[input].types[column],
    );
  return ties.equalities.flatMap((columns) => {
    const members = columns.flatMap((column, input) =>
      column === null ? [] : { input, expr: columnOf(input, column) },
    );
    return members.flatMap((one, at) =>
      members.slice(at + 1).map((other) => ({
        inputs: (1 << one.input) | (1 << other.input),
        condition: predicate('same', one.expr, other.expr),
      })),
    );
  });
}
