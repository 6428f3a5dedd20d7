import type { Component, ComponentInput, PhysicalPlan } from '../physical/plan.js';
import { identityOf } from './handover.js';

/**
 * A row that is taken back must find the task that has it. Views keep only the rows' sums for each key, so once those
 * have been spread anew, a row's key alone must say where it goes.
 */
export function withSumsFindable(running: PhysicalPlan, plan: PhysicalPlan): PhysicalPlan {
  const unchanged = new Set(running.batchSize === plan.batchSize ? running.components.map(identityOf) : []);
  const components = plan.components.map((component) =>
    unchanged.has(identityOf(component))
      ? component
      : { ...component, inputs: component.inputs.map((input) => byKeys(component, input)) },
  );
  return { ...plan, components };
}

function byKeys({ operators: [join] }: Component, input: ComponentInput): ComponentInput {
  if (join?.kind !== 'views' || !input.retracts || !input.routing?.classes.some(({ length }) => length > 1))
    return input;
  const own = join.updates.find((update) => update.input === input.port && update.reads.length === 0);
  return { ...input, chosenBy: own?.keys.length, text: `${input.text}, each key to one place` };
}
