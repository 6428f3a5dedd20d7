/** What a change means for sinks, which must be able to go on from what they have written. */

import { originsOf } from '../../planner/logical/catalog.js';
import type { SinkDefinition, SinkInput } from '../../planner/logical/define-sink.js';
import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import type { SqlError } from '../../planner/sql/sql-error.js';
import { parseScript } from '../../planner/sql/statements.js';
import type { StatementOf } from '../../planner/sql/syntax.js';
import { pick } from '../../runtime/batch/column.js';
import { checkSink } from '../catalog/sink-checks.js';
import { storedSink } from '../service/assembly.js';
import type { QueryEntry } from '../service/entries.js';
import { positionsIn } from '../sinks/formats.js';
import type { Item } from './item.js';
import { checkSinkGoesOn } from './readers.js';
import type { Resolution } from './resolution.js';
import { same } from './same.js';
import { ancestorsOf, type Step } from './step.js';

/** The named query that a sink reads as it is. */
export function parentOfSink({ item, parents: [parent] }: Step): Step | undefined {
  const statement = item.kind === 'sink' ? item.statement : undefined;
  const isDirect = statement?.kind === 'createSink' && !statement.hasOwnQuery;
  const hasMember = item.entry?.kind === 'query' && item.entry.member !== undefined && item.entry.sink !== undefined;
  return isDirect && !hasMember && parent?.readable?.kind === 'view' && parent.readable.result ? parent : undefined;
}

export function checkedSink(resolution: Resolution, { item }: Step, plan: PhysicalPlan, own?: string): SinkDefinition {
  const others = [
    ...resolution.draft.items.flatMap((each) => (each === item ? [] : (each.entry ?? []))),
    ...resolution.steps.flatMap(
      ({ item: { name }, created, opened }) => opened ?? (created ? { name, definition: created } : []),
    ),
  ];
  const statement = item.statement as StatementOf<'createSink'>;
  return checkSink(statement, inputOf(resolution, plan), resolution.files, others, resolution.service.options, own);
}

/** What a sink that has itself changed goes on as, or undefined if it is to write elsewhere. */
export function successorOf(
  resolution: Resolution,
  step: Step,
  entry: QueryEntry,
  plan: PhysicalPlan,
): SinkDefinition | undefined {
  const { item } = step;
  const [before, statement] = [entry.sink?.definition as SinkDefinition, item.statement as StatementOf<'createSink'>];
  const isAsWritten = writtenPath(item.sql) === writtenPath(entry.sql);
  const after = isAsWritten
    ? storedSink(statement, inputOf(resolution, plan), entry.definition)
    : checkedSink(resolution, step, plan, entry.definition.path);
  if (destinationOf(before) !== destinationOf(after)) return undefined;
  const recordsOf = ({ target, mode, key }: SinkDefinition, { columns }: PhysicalPlan): unknown => [
    [mode, target.kind === 'file' && target.format],
    pick(columns, key).map(({ name }) => name.toLowerCase()),
  ];
  if (!same(recordsOf(before, entry.result.plan), recordsOf(after, plan)))
    throw sinkCannotFollow(item, 'it would write another kind of record');
  return after;
}

/** For one that has not itself changed, though what it reads may have. */
export function checkSinkOn(resolution: Resolution, entry: QueryEntry): void {
  const { name, sink, member, result, definition, uses, sql } = entry;
  const parents = sink ? uses.flatMap((each) => resolution.stepNamed(each) ?? []) : [];
  const behind = parents.flatMap((parent) => [parent, ...ancestorsOf(parent)]);
  const cause = behind.find(({ replaced, ousted }) => replaced ?? ousted);
  if (!sink || !cause) return;
  const plan = member ? result.plan : planOf(parents[0]);
  checkSinkGoesOn(name, sink.definition, result.plan, plan, cause.item.at ?? 0);
  const key = pick(result.plan.columns, sink.definition.key);
  const isKeyOf = (each: PhysicalPlan): boolean =>
    each.key?.every((at) => positionsIn(each, key).includes(at)) === true;
  if (sink.definition.mode === 'upserts' && isKeyOf(result.plan) && !isKeyOf(plan))
    cause.warnings.push(
      `Two rows of ${parents[0].item.name} may now have the same key in the sink ${name}, which then fails.`,
    );
  // It must not come to read back what it writes.
  const sources = behind.flatMap(({ readable }) => (readable && readable.kind !== 'view' ? readable : []));
  storedSink(parseScript(sql)[0] as StatementOf<'createSink'>, { ...plan, sources }, definition);
}

export function planOf({ query, item }: Step): PhysicalPlan {
  return query?.planned.plan ?? (item.entry as QueryEntry).result.plan;
}

function destinationOf({ target }: SinkDefinition): string {
  return target.kind === 'kafka' ? `topic ${target.topic}` : target.path;
}

export function sinkCannotFollow(item: Item, reason: string): SqlError {
  return item.refusal(
    'cannot_rebuild',
    `What the sink ${item.name} has written could not be brought up to date, since ${reason}.`,
    'Give it another destination, or DROP it first. To change its rows, replace the query that it reads.',
  );
}

function writtenPath(sql: string): string | undefined {
  const { options } = parseScript(sql)[0] as StatementOf<'createSink'>;
  return options.find(({ name }) => name.text.toLowerCase() === 'path')?.value;
}

function inputOf(resolution: Resolution, { kind, columns, sources }: PhysicalPlan): SinkInput {
  const steps = sources
    .flatMap(originsOf)
    .flatMap((name) => resolution.stepOf(resolution.draft.get(name)) ?? resolution.stepNamed(name) ?? []);
  return { kind, columns, sources: steps.map(({ readable }) => readable as Source) };
}
