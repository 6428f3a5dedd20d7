import { formatType } from '../logical/types.js';
import type { Component, PhysicalPlan } from './plan.js';

export function operatorLines({ feed, inputs, operators }: Component): string[] {
  const isUnion = inputs.filter(({ port }) => port === 0).length > 1;
  return [...(feed ? [feed.text] : []), ...(isUnion ? ['union'] : []), ...operators.flatMap(({ text }) => text ?? [])];
}

export function explain(plan: PhysicalPlan): string {
  const components = plan.components.flatMap((component) => {
    const { id, parallelism, inputs } = component;
    const from = inputs.map((input) => `#${input.from} by ${input.text}`).join(' and ');
    const heading = `#${id}: ${parallelism} task${parallelism === 1 ? '' : 's'}${from && `, from ${from}`}`;
    return [heading, ...operatorLines(component).map((line) => `  ${line}`)];
  });
  const columns = plan.columns.map(({ name, type }) => `${name} ${formatType(type)}`).join(', ');
  return [
    ...components,
    `result: ${plan.kind} (${columns})`,
    ...plan.warnings.map((warning) => `warning: ${warning}`),
  ].join('\n');
}
