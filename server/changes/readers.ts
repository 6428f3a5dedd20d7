/** Whether a query or sink whose own SQL stays can go on when what it reads is changed. */
import type { Catalog as PlannerCatalog } from '../../planner/logical/catalog.js';
import { columnKeysOf } from '../../planner/logical/column-keys.js';
import type { SinkDefinition } from '../../planner/logical/define-sink.js';
import { nameOfResult } from '../../planner/migration/step-names.js';
import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import { keysReadBy } from '../../planner/physical/properties.js';
import { SqlError, unlessRefused } from '../../planner/sql/sql-error.js';
import { pick } from '../../runtime/batch/column.js';
import { bindSubject, type Subject } from '../adaptation/replanning.js';
import type { QueryEntry } from '../service/entries.js';
import type { Service } from '../service/service.js';
import { positionsIn, showsTheSame } from '../sinks/formats.js';
import type { Step } from './step.js';

export interface Surroundings {
  readonly service: Service;
  /** As it is to be. */
  readonly catalog: PlannerCatalog;
  /** That of the object which has this name now, unless it is dropped. */
  stepNamed(name: string): Step | undefined;
}

/** Gives why it must be replaced, if it must. Throws if that is for its user to do. One that `isDeclared` may be given other columns. */
export function whyReplaced(entry: QueryEntry, isDeclared: boolean, around: Surroundings): string | undefined {
  const { definition, result, member, uses } = entry;
  for (const parent of uses.flatMap((name) => around.stepNamed(name) ?? [])) {
    if (parent.ousted) return `${parent.item.name} is made anew`;
    if (parent.replaced && definition.standsAlone) return `it runs the SQL of ${parent.item.name} for itself`;
  }
  const { plan } = result;
  for (const source of entry.sink && !member ? [] : plan.sources) {
    const parent = around.stepNamed(source.name);
    const { version } = parent ?? {};
    if (!parent || !version) continue;
    const [had, has] = [columnKeysOf(source), columnKeysOf(version)];
    const lost = keysReadBy(plan, source).filter((key) => !has.includes(key));
    const shown = source.columns.find((_, at) => lost.includes(had[at]) && !had[at].startsWith('\0'));
    if (shown && !isDeclared)
      throw parent.item.refusal(
        'in_use',
        `${entry.name} uses the column ${shown.name} of ${source.name}, which would be taken away or get another type.`,
        `Replace ${entry.name} too, between BEGIN and COMMIT, or drop it first.`,
      );
    if (shown) return `the column ${shown.name} of ${source.name} changes`;
    const read = keysReadBy(plan, source);
    const isAlike =
      traitsOf(source, read) === traitsOf(version, read) || !member || meansTheSame(member.subject, around);
    if (lost.length > 0 || !isAlike) return `the rows of ${source.name} get their times or their order in another way`;
  }
  return undefined;
}

/** What a plan that reads these columns of a named query may have relied on, beside them. */
function traitsOf(source: Source, read = columnKeysOf(source)): string {
  const { connector } = source;
  if (connector.kind !== 'result') return '';
  const keys = columnKeysOf(source);
  const { arrival, clocks, steps, isTimeless, isConstant } = connector;
  return JSON.stringify([
    [keys[arrival.time ?? -1], pick(keys, arrival.order), arrival.unique],
    clocks.flatMap((clock) => (read.includes(keys[clock.id]) ? { ...clock, id: keys[clock.id] } : [])),
    [steps, isTimeless, isConstant],
  ]);
}

function meansTheSame(subject: Subject, { service, catalog }: Surroundings): boolean {
  const [before, after] = [subject, { ...subject, reading: { ...subject.reading, catalog } }].map((each) =>
    unlessRefused(() => {
      const { plan, asSource } = bindSubject(service.environment, each).plan(new Map());
      return nameOfResult(plan, { identify: ({ name }) => name }) + traitsOf(asSource(''));
    }),
  );
  return before !== undefined && before === after;
}

/** Throws unless a sink that has written rows of the plan `before` can go on with those of `after`. */
export function checkSinkGoesOn(
  name: string,
  { target, key }: SinkDefinition,
  before: PhysicalPlan,
  after: PhysicalPlan,
  at: number,
): void {
  const hint = `Give ${name} another destination too, between BEGIN and COMMIT, or drop it first.`;
  const lost = before.columns[key[positionsIn(after, pick(before.columns, key)).indexOf(-1)]];
  if (lost)
    throw new SqlError(
      'in_use',
      `The sink ${name} has the key ${lost.name}, which would be taken away or get another type.`,
      at,
      hint,
    );
  if (target.kind === 'file' && target.format === 'csv' && !showsTheSame(before, after))
    throw new SqlError('in_use', `The sink ${name} writes a CSV file, whose columns cannot change.`, at, hint);
}
