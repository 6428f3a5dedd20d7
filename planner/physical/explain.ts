import { formatBytes, formatCount, formatNanos } from '../cost/figures.js';
import { formatType } from '../logical/types.js';
import { formatDuration } from '../sql/durations.js';
import { bringsRows } from './component-estimate.js';
import type { Component, ComponentEstimate, PhysicalPlan } from './plan.js';

export function operatorLines({ feed, inputs, operators }: Component): string[] {
  const isUnion = inputs.filter((input) => input.port === 0 && bringsRows(input)).length > 1;
  return [...(feed ? [feed.text] : []), ...(isUnion ? ['union'] : []), ...operators.flatMap(({ text }) => text ?? [])];
}

export interface Measured extends ComponentEstimate {
  /** Those that the first task of a join has come to use. */
  readonly probeOrders?: readonly string[];
}

/** `measured` has each component's figures from a run. */
export function explain(plan: PhysicalPlan, measured?: readonly Measured[]): string {
  const components = plan.components.flatMap((component, index) => {
    const { id, parallelism, inputs, reasons = [], estimate, role, sharedWith } = component;
    const from = inputs.map((input) => `#${input.from} by ${input.text}`).join(' and ');
    const heading = `#${id}: ${parallelism} task${parallelism === 1 ? '' : 's'}${from && `, from ${from}`}${role ? ` (${role})` : ''}`;
    const remarks = [
      ...(sharedWith ? [`shared with ${listOf(sharedWith)}`] : []),
      ...reasons,
      ...(estimate ? [`expected: ${figuresOf(estimate, parallelism)}`] : []),
      ...(measured ? [`measured: ${figuresOf(measured[index], parallelism)}`] : []),
      ...(measured?.[index].probeOrders ? [`probing now: ${measured[index].probeOrders.join('; ')}`] : []),
    ];
    return [heading, ...operatorLines(component).map((line) => `  ${line}`), ...remarks.map((line) => `  -- ${line}`)];
  });
  const columns = plan.columns.map(({ name, type }) => `${name} ${formatType(type)}`).join(', ');
  const { horizon = 1 } = plan;
  return [
    ...components,
    `result: ${plan.kind} (${columns})`,
    ...partitionLines(plan),
    ...samplingLines(plan),
    ...(horizon > 1 ? [`-- expected figures are for about ${roughDuration(horizon)} of event time`] : []),
    ...plan.warnings.map((warning) => `warning: ${warning}`),
  ].join('\n');
}

function partitionLines({ partitions }: PhysicalPlan): string[] {
  if (!partitions) return [];
  const { rows, columns, by, epoch } = partitions;
  const how =
    by === 'time'
      ? `${rows} × ${columns} partitions, by when a row comes and when it leaves, in epochs of ${roughDuration(epoch)}`
      : `${rows * columns} partitions, which take ${formatCount(epoch)} rows each in turn`;
  return [`-- the result is kept in ${how}`];
}

/** The components alone. */
export function outline(plan: PhysicalPlan): string {
  const components = plan.components.map((component) => ({ ...component, reasons: [], estimate: undefined }));
  return explain({ ...plan, components, horizon: undefined, warnings: [] });
}

function samplingLines({ sampling }: PhysicalPlan): string[] {
  const percent = (share: number): string => `${Number((100 * share).toPrecision(3))}%`;
  const read = Object.entries(sampling?.shares ?? {}).map(([name, shares = []]) => {
    const steps = shares.slice(0, shares.indexOf(1) + 1);
    return `-- online: ${name} is read ${steps.length > 1 ? `in random order, to ${steps.map(percent).join(', ')}` : 'at once'}`;
  });
  return [
    ...read,
    ...(sampling?.precision ? [`-- online: it stops once it is within ${percent(sampling.precision)}`] : []),
  ];
}

function figuresOf(
  { rowsIn, rowsOut, rowsStored, stateBytes, busyMillis, busiest }: ComponentEstimate,
  tasks: number,
): string {
  return [
    `${formatCount(rowsIn)} rows in`,
    `${formatCount(rowsOut)} out`,
    ...(rowsStored >= 1 ? [`${formatCount(rowsStored)} stored in ${formatBytes(stateBytes)}`] : []),
    `${formatNanos(1e6 * busyMillis)} busy`,
    ...(busiest !== undefined && tasks > 1 ? [`${formatCount(busiest)} in and out on the busiest task`] : []),
  ].join(', ');
}

function listOf({ queries, names }: NonNullable<Component['sharedWith']>): string {
  return names.join(', ') + (queries > names.length ? ` and ${formatCount(queries - names.length)} more` : '');
}

function roughDuration(millis: number): string {
  const unit = [86_400_000, 3_600_000, 60_000, 1000].find((each) => millis >= 2 * each) ?? 1;
  return formatDuration(unit * Math.round(millis / unit));
}
