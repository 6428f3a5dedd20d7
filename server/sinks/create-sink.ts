import type { SinkDefinition } from '../../planner/logical/define-sink.js';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import { createPrinter, type Printer } from '../queries/printers.js';
import { keyOf } from '../recovery/checkpoints.js';
import type { ServiceOptions } from '../service-options.js';
import { FileDestination } from './file-destination.js';
import { Sink } from './sink.js';
import { TopicDestination } from './topic-destination.js';

/** A server waits for a destination for ever. `weir run` must end. */
const MOST_FAILURES_OF_A_SCRIPT = 3;

export function createSink(id: string, definition: SinkDefinition, plan: PhysicalPlan, options: ServiceOptions): Sink {
  const { target, mode } = definition;
  const mostFailures = options.runsNamedQueries ? Infinity : MOST_FAILURES_OF_A_SCRIPT;
  if (target.kind === 'kafka')
    return new Sink(definition, plan, new TopicDestination(target, definition, plan, options, id), mostFailures);
  const printerFor = (hasHeader: boolean): Printer =>
    createPrinter(target.format === 'csv' ? 'csv' : 'ndjson', plan.columns, mode === 'changes', hasHeader);
  return new Sink(
    definition,
    plan,
    new FileDestination(target.path, printerFor, options.store, keyOf(id, 'sink')),
    mostFailures,
  );
}
