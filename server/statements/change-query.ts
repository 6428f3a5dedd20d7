/** `PATCH /v1/queries/:id`. */

import type { Settings } from '../../planner/logical/settings.js';
import { parseScript } from '../../planner/sql/statements.js';
import type { StatementOf } from '../../planner/sql/syntax.js';
import { refusal } from '../adaptation/refusals.js';
import type { Member } from '../graphs/member.js';
import type { QueryEntry } from '../service/entries.js';
import { settingsFrom } from '../service/options.js';
import type { Service } from '../service/service.js';
import { locatingErrors, WeirError } from '../weir-error.js';

/** These decide what the results are, or how they are kept. */
const FIXED = ['default_window', 'on_error', 'confidence', 'precision', 'seed', 'result_partitions'] as const;
/** These say only how the query is to adapt. */
const PASSIVE = ['adaptation', 'sharing', 'task_memory', 'isolation', 'priority'];

type Options = Readonly<Record<string, unknown>>;

/** A query that shares its plan first gets one of its own. A sink on a named query has no plan, and only keeps them. */
export async function changeQuery(service: Service, entry: QueryEntry, options: Options): Promise<void> {
  const { member } = entry;
  const settings = changedSettings(entry, options);
  if (!member) return service.turns.take(() => service.redefine(entry, { settings }));
  await service.sharer.detach(member);
  await service.turns.take(() =>
    change(service, entry, member, options).finally(() => service.sharer.reconsider(member)),
  );
}

function changedSettings({ definition, member, sink, name }: QueryEntry, options: Options): Settings {
  const before = settingsFrom(definition.settings);
  const settings = settingsFrom({ ...before, ...options });
  const fixed = FIXED.find((each) => settings[each] !== before[each]);
  if (fixed)
    throw new WeirError(
      400,
      'invalid_option',
      `A running query's ${fixed} cannot be changed, since ${fixed === 'result_partitions' ? 'its result is laid out by' : 'its results depend on'} it.`,
      'Start another query.',
    );
  if (member?.isPaused)
    throw new WeirError(
      409,
      'not_running',
      `The query ${name} is paused.`,
      `Resume it first: ALTER QUERY ${name} RESUME.`,
    );
  if ((member ?? sink)?.isOver !== false)
    throw new WeirError(409, 'not_running', `The query ${name} has ended.`, 'Delete it, and start it again.');
  return settings;
}

async function change(service: Service, entry: QueryEntry, member: Member, options: Options): Promise<void> {
  const settings = changedSettings(entry, options);
  const { subject, adapter } = member;
  const names = Object.keys(options);
  const replans = names.length === 0 || names.some((name) => !PASSIVE.includes(name.toLowerCase()));
  const revision = subject.revision + Number(replans);
  // Parsed again, for an error to point into the query's own text.
  const { query: syntax } = parseScript(entry.sql)[0] as StatementOf<'select'>;
  if (replans)
    await locatingErrors(entry.sql, () => adapter?.check({ ...subject, syntax, settings, revision })).catch((error) => {
      throw refusal(error, settings);
    });
  await service.redefine(entry, { settings, revision });
  member.change({ settings, revision });
  service.governor.reconsider(member);
  member.adapter?.nudge();
}
