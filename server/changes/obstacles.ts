/** What may come to stand in the way of a cut while its replacements are warmed. */

import { type Entry, failureOfEntry, type QueryEntry } from '../service/entries.js';
import type { Service } from '../service/service.js';
import { WeirError } from '../weir-error.js';
import type { Candidate } from './candidate.js';
import { whyReplaced } from './readers.js';
import type { Resolution } from './resolution.js';
import { checkSinkOn } from './sink-steps.js';
import { checkEmpty } from './source-steps.js';

/** How each object stood when a change began. */
export type Marks = ReadonlyMap<Entry, string>;

export function marksOf(service: Service): Marks {
  return new Map(entriesOf(service).map((entry) => [entry, markOf(entry)]));
}

/** Throws if other statements have changed what it was resolved against. */
export function checkUndisturbed(resolution: Resolution, marks: Marks): void {
  const { service, steps } = resolution;
  const { dropped } = resolution.draft;
  const changing = steps.filter(({ item, action }) => item.isTouched || action !== 'keep');
  const concerned = [
    ...dropped,
    ...changing
      .flatMap(({ item, parents }) => [item, ...parents.map((each) => each.item)])
      .flatMap(({ entry }) => entry ?? []),
  ];
  const entries = new Set(entriesOf(service));
  const changed = concerned.find((entry) => !entries.has(entry) || markOf(entry) !== marks.get(entry));
  if (changed) throw conflict(`${changed.name} was changed`);
  const gone = [
    ...dropped,
    ...changing.flatMap(({ item: { entry, name }, ousted }) => (entry && (ousted || entry.name !== name) ? entry : [])),
  ];
  for (const entry of entries) {
    if (markOf(entry) === marks.get(entry)) continue;
    const namesake = resolution.draft.get(entry.name);
    const isInTheWay =
      (namesake && namesake.entry !== entry && namesake.isTouched) ||
      (entry.kind === 'query' &&
        (gone.some(({ name }) => entry.uses.includes(name)) || whyReplaced(entry, false, resolution)));
    if (isInTheWay) throw conflict(`${entry.name} was created`);
    if (entry.kind === 'query' && entry.sink) checkSinkOn(resolution, entry);
  }
  for (const { item, ousted } of steps) if (ousted) checkEmpty(item, ousted, 'they came meanwhile');
}

/** Throws if it never may. */
export async function mayCut(service: Service, candidate: Candidate): Promise<boolean> {
  const { old, result, step } = candidate;
  if (!old) return true;
  const { watermark, changes, failure } = old.result;
  const gap = await candidate.gap(watermark);
  // The old query may only be behind.
  if (gap && gap.until > watermark && gap.until <= result.watermark && !failure) return false;
  await candidate.checkGap(watermark);
  for (const { names, time, isSettled } of changes.holds) {
    const readers = names.flatMap((name) => (service.catalog.get(name) as QueryEntry | undefined) ?? []);
    const [reader] = readers.filter((each) => !failureOfEntry(each));
    if (readers.length > 0 && failure && time >= watermark && watermark > -Infinity)
      throw step.item.refusal(
        'in_use',
        `${readers[0].name} has read more of ${old.name} than that gave after its restart.`,
        `Drop ${readers[0].name} first.`,
      );
    if (!reader || isSettled !== false) continue;
    if (reader.definition.paused)
      throw step.item.refusal(
        'in_use',
        `${reader.name} is paused while it is being backfilled from ${old.name}.`,
        'Resume it first.',
      );
    candidate.stage = `It waits until ${reader.name} has been backfilled.`;
    void reader.member?.graph?.supervisor.checkpoint();
    return false;
  }
  return true;
}

export function conflict(what: string): WeirError {
  return new WeirError(
    409,
    'conflict',
    `The change was called off, since ${what} while it was being warmed.`,
    'Nothing else was changed. Try again.',
  );
}

function entriesOf({ catalog }: Service): Entry[] {
  return [...catalog.sources, ...catalog.queries];
}

function markOf({ name, sql, versions, definition }: Entry): string {
  return JSON.stringify([
    name,
    sql,
    versions.length,
    definition.kind === 'query' && [definition.paused, definition.replaced?.home],
  ]);
}
