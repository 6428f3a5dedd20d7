/** `PATCH /v1/queries/:id`. */

import type { Settings } from '../../planner/logical/settings.js';
import { migrationOf } from '../../planner/migration/methods.js';
import { Obstacle } from '../../planner/migration/obstacle.js';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import { hasJoin } from '../../planner/physical/properties.js';
import { parseScript } from '../../planner/sql/statements.js';
import type { StatementOf } from '../../planner/sql/syntax.js';
import type { QueryEntry } from '../catalog/catalog.js';
import type { Service } from '../service.js';
import { settingsFrom } from '../statements/options.js';
import { gatherStatistics } from '../statistics/gather.js';
import { locatingErrors, WeirError } from '../weir-error.js';
import { type PlanningHost, replanner, type Subject } from './replanning.js';

/** These decide what the results are, or how they are kept. */
const FIXED = ['default_window', 'on_error', 'confidence', 'precision', 'seed', 'result_partitions'] as const;
/** These say only how the query is to adapt. */
const PASSIVE = ['adaptation', 'sharing', 'task_memory', 'isolation', 'priority'];

type Options = Readonly<Record<string, unknown>>;

/** A query that shares its plan first gets one of its own. */
export async function changeQuery(service: Service, entry: QueryEntry, options: Options): Promise<void> {
  changedSettings(entry, options);
  await service.sharer.detach(entry);
  await service.turns.take(() => change(service, entry, options).finally(() => service.sharer.reconsider(entry)));
}

function changedSettings({ runner, name }: QueryEntry, options: Options): Settings {
  const { subject } = runner;
  const settings = settingsFrom({ ...subject.settings, ...options });
  const fixed = FIXED.find((each) => settings[each] !== subject.settings[each]);
  if (fixed)
    throw new WeirError(
      400,
      'invalid_option',
      `A running query's ${fixed} cannot be changed, since ${fixed === 'result_partitions' ? 'its result is laid out by' : 'its results depend on'} it.`,
      'Start another query.',
    );
  if (runner.isOver)
    throw new WeirError(409, 'not_running', `The query ${name} has ended.`, 'Delete it, and start it again.');
  return settings;
}

async function change(service: Service, entry: QueryEntry, options: Options): Promise<void> {
  const settings = changedSettings(entry, options);
  const { runner } = entry;
  const { subject, adapter } = runner;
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
  Object.assign(subject, { settings, revision });
  service.governor.reconsider(runner);
  runner.adapter?.nudge();
}

/** A method that could never serve a query is refused at its start. */
export async function checkMethod(host: PlanningHost, subject: Subject, plan: PhysicalPlan): Promise<void> {
  const { settings } = subject;
  if (settings.migration === 'auto') return;
  const sampled = hasJoin(plan) ? plan.sources : [];
  const statistics = await gatherStatistics(sampled, (source) => host.statisticsOf(source));
  try {
    const replan = replanner(host, subject, statistics);
    migrationOf(replan({}), replan, settings.migration);
  } catch (error) {
    throw refusal(error, settings);
  }
}

function refusal(error: unknown, { migration }: Settings): unknown {
  if (!(error instanceof Obstacle)) return error;
  const [what, hint] =
    migration === 'auto'
      ? ['No method of migration can make this change', 'Choose other options, or start another query with these.']
      : [`The ${migration} method cannot migrate this query`, "Use migration 'auto'."];
  return new WeirError(422, 'cannot_migrate', `${what}, because ${error.message}.`, hint);
}
