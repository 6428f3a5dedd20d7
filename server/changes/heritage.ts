/**
 * Starts a query from the state of the one that it replaces.
 *
 * The old query's checkpoint is restored a second time, in a run that reads the new query's sources and lets no row in.
 * That run is then swapped to the new plan, to which the state passes as a savepoint. The old run is never touched.
 */

import { isTimeless } from '../../planner/logical/catalog.js';
import { columnKeysOf } from '../../planner/logical/column-keys.js';
import { inheritanceOf } from '../../planner/migration/inheritance.js';
import { Obstacle } from '../../planner/migration/obstacle.js';
import type { Naming } from '../../planner/migration/step-names.js';
import type { Handover, PhysicalPlan, Source, SourceField } from '../../planner/physical/plan.js';
import { fieldsReadBy, keysReadBy } from '../../planner/physical/properties.js';
import { pick } from '../../runtime/batch/column.js';
import { packedBytes, unpackBytes } from '../../runtime/batch/packing.js';
import type { Decision } from '../../runtime/checkpoint/decisions.js';
import { decodeState, encodeState } from '../../runtime/checkpoint/encoding.js';
import { INTAKE_PART } from '../../runtime/checkpoint/snapshot.js';
import type { SavedInput } from '../../runtime/intake/input.js';
import type { SavedIntake } from '../../runtime/intake/intake.js';
import { isReadAsTimeless } from '../../runtime/intake/timeless.js';
import { inputsIn } from '../../runtime/messages/messages.js';
import { QueryFailure } from '../../runtime/query-failure.js';
import { placeIn, type Recovered } from '../graphs/checkpointer.js';
import type { Member } from '../graphs/member.js';
import type { Legacy } from '../graphs/supervisor.js';
import type { Parents } from '../results/parents.js';
import type { Service } from '../service/service.js';

export interface Heritage {
  readonly handover: Handover;
  /** For each source of the new plan, its place among the old one's. A table that is read afresh has -1. */
  readonly places: readonly number[];
}

/** A legacy, and the first instant for which a run from it gives the whole result. */
export interface Inherited extends Legacy {
  readonly wholeFrom: number;
}

type Donor = Omit<Naming, 'identify'>;

/** What the names of its state depend on, beside its plan. */
export async function donorOf(member: Member): Promise<Donor> {
  const isStrict = member.rejects.count > 0 || inputsIn(await member.stats()).some(({ setAside }) => setAside > 0);
  return { isStrict, variant: member.place.variant };
}

/** Throws an Obstacle if there is none. */
export function heritageOf(service: Service, from: PhysicalPlan, to: PhysicalPlan, donor: Donor): Heritage {
  const ownerOf = (source: Source): unknown => service.entryOf(source) ?? service.resultOf(source) ?? source;
  const places = to.sources.map((source) => {
    const at = from.sources.findIndex((each) => ownerOf(each) === ownerOf(source));
    const old = from.sources[at];
    const isAlike = old && isReadAsTimeless(old, from.sources) === isReadAsTimeless(source, to.sources);
    const read = isAlike ? keysOfFields(old, fieldsReadBy(from, old)) : [];
    const lacking = keysOfFields(source, fieldsReadBy(to, source)).find((key) => !read.includes(key));
    if (isAlike && lacking === undefined) return at;
    if (isTimeless(source) && source.connector.kind !== 'result') return -1;
    const column = source.columns.find(
      (_, index) => keysReadBy(to, source).includes(lacking ?? '') && columnKeysOf(source)[index] === lacking,
    );
    throw new Obstacle(
      `it has not read ${isAlike && column ? `the column ${column.name} of ` : ''}${source.name} so far`,
    );
  });
  const isFresh = (source: Source): boolean => places[to.sources.indexOf(source)] === -1;
  const identify = (source: Source, plan: PhysicalPlan): string =>
    plan === from
      ? `${from.sources.indexOf(source)}`
      : isFresh(source)
        ? source.name
        : `${places[to.sources.indexOf(source)]}`;
  return { places, handover: inheritanceOf(from, to, { ...donor, identify }, isFresh) };
}

/** Moves the new graph's `parents` to where the checkpoint has them. Throws an Obstacle if that cannot be gone on from. */
export function legacyOf(
  checkpoint: Omit<Recovered, 'record'>,
  plan: PhysicalPlan,
  { places, handover }: Heritage,
  [formerParents, parents]: readonly [Parents, Parents],
): Inherited {
  const { plan: from } = checkpoint;
  const chunks = checkpoint.parts.get(INTAKE_PART);
  const saved = chunks && (decodeState(chunks) as SavedIntake);
  if (!saved || saved.gate.begun === -Infinity) throw new Obstacle('it has no state yet');
  if (saved.gate.begun >= saved.times.watermark) throw new Obstacle('it is in the middle of a large instant');
  const awaitsPlan = plan.sources.map((source) => fieldsReadBy(plan, source));
  const starts = plan.sources.flatMap((source, at) => {
    const [before, bookmark] = [formerParents.of(from.sources[places[at]]), parents.of(source)];
    if (!before || !bookmark) return [];
    const through = placeIn(saved.inputs[places[at]].position?.state);
    if (through >= Math.max(before.start.after, before.result.changes.droppedThrough)) return { bookmark, through };
    throw new Obstacle(`it is still being backfilled from ${source.name}`);
  });
  const moved = (decisions: readonly Decision[]): Decision[] =>
    decisions.flatMap((each) => (places.includes(each.source) ? { ...each, source: places.indexOf(each.source) } : []));
  const inputs = places.map((place, at) => {
    const input = saved.inputs[place];
    return (
      input && {
        ...withFields(input, from.sources[place], plan.sources[at], awaitsPlan[at]),
        decisions: moved(input.decisions),
      }
    );
  });
  for (const { bookmark, through } of starts) bookmark.startAfter(through);
  const intake = { ...saved, inputs, retired: saved.retired };
  const components = from.components.map((each) =>
    each.feed?.kind === 'scan' ? { ...each, feed: { ...each.feed, source: -1 } } : each,
  );
  return {
    plan: { ...from, components, sources: plan.sources, companions: plan.companions, retains: undefined },
    parts: new Map([...checkpoint.parts, [INTAKE_PART, encodeState(intake)]]),
    decisions: moved(checkpoint.decisions),
    awaitsPlan,
    // A table that is read afresh takes effect where the clock stood.
    wholeFrom: places.includes(-1) ? saved.times.watermark : saved.gate.begun + 1,
    inherit: async (run, begun) => {
      const decide = async (): Promise<{ plan: PhysicalPlan; handover: Handover }> => {
        begun();
        return { plan, handover };
      };
      await run.swap({ at: -Infinity, decide }).catch((error: Error) => {
        const failure = new QueryFailure('cannot_rebuild', `Its state could not be moved: ${error.message}`);
        run.stop(failure);
      });
    },
  };
}

function keysOfFields(source: Source, fields: readonly SourceField[]): string[] {
  const keys = columnKeysOf(source);
  return fields.map((field) => (typeof field === 'number' ? keys[field] : field));
}

function withFields(input: SavedInput, old: Source, source: Source, fields: readonly SourceField[]): SavedInput {
  const had = keysOfFields(old, input.rows.fields);
  const positions = keysOfFields(source, fields).map((key) => had.indexOf(key));
  if (positions.includes(-1) || input.held.length > 0) throw new Obstacle(`it has yet to take in ${source.name}`);
  const pending = input.rows.pending
    .map(unpackBytes)
    .map((run) => packedBytes(run.withColumns(pick(run.columns, positions))));
  return { ...input, rows: { fields, pending }, lateRows: input.lateRows && { ...input.lateRows, runs: [] } };
}
