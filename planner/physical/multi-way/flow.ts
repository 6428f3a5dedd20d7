import type { Column } from '../../logical/expr.js';
import type { PlanOf } from '../../logical/plan.js';
import type { BuildContext } from '../context.js';
import type { Flow } from '../flow.js';
import { chooseMultiScheme, multiMeans } from './choose.js';
import { oneHopFlow } from './one-hop-flow.js';
import { storesFlow } from './stores-flow.js';
import { Wiring } from './wiring.js';

export function multiJoinFlow(join: PlanOf<'multiJoin'>, context: BuildContext): Flow {
  const chosen = chooseMultiScheme(join, multiMeans(join, context));
  const choice = { ...chosen, reasons: [...(join.reason?.split('\n') ?? []), ...chosen.reasons] };
  const { layout, model } = choice;
  const wiring = new Wiring(join, model, context);
  return layout.kind === 'oneHop'
    ? oneHopFlow(join, choice, layout, wiring, context)
    : storesFlow(join, choice, layout, wiring, context);
}

/** A join of two, for the schemes that take any number of inputs. */
export function asMultiJoin(
  { left, right, conditions, hints, reason, at }: PlanOf<'join'>,
  outputs: readonly Column[],
): PlanOf<'multiJoin'> {
  return { kind: 'multiJoin', inputs: [left, right], conditions, outputs, hints, reason, at };
}
