/** The hint comment after SELECT, which fixes how that SELECT's own joins and grouping are run. */
import { SqlError } from '../../sql/sql-error.js';
import type { Select } from '../../sql/syntax.js';
import type { Hints } from '../plan.js';
import { DEFAULT_SETTINGS, MAX_PARALLELISM, withSetting } from '../settings.js';

const HINT = /(\w+)(?:\s*[=(]\s*'?([\w.-]+)'?\s*\)?)?/g;

const NUMBERS = {
  selectivity: { accepts: (value: number) => value > 0 && value <= 1, allowed: 'a share above 0 and at most 1' },
  subgroups: {
    accepts: (value: number) => Number.isInteger(value) && value >= 1 && value <= MAX_PARALLELISM,
    allowed: `a whole number from 1 to ${MAX_PARALLELISM}`,
  },
};

export function hintsOf({ hint, at }: Select): Hints | undefined {
  if (hint === undefined) return undefined;
  const refuse = (message: string, advice: string): SqlError => new SqlError('invalid_option', message, at, advice);
  const unknown = (): SqlError =>
    refuse(
      'Weir does not know this hint.',
      'Write any of /*+ join_strategy(broadcast), parallelism(4), ordered, selectivity(0.001), subgroups(4) */.',
    );
  if (!/^[\s,]*$/.test(hint.replace(HINT, ''))) throw unknown();
  let [settings, ordered] = [DEFAULT_SETTINGS, false];
  const numbers: { selectivity?: number; subgroups?: number } = {};
  for (const [, name, value] of hint.toLowerCase().matchAll(HINT)) {
    if (value === undefined && name === 'ordered') ordered = true;
    else if (value === undefined) settings = withSetting(settings, 'join_strategy', name, refuse);
    else if (name === 'join_strategy' || name === 'parallelism') settings = withSetting(settings, name, value, refuse);
    else if (name !== 'selectivity' && name !== 'subgroups') throw unknown();
    else if (NUMBERS[name].accepts(Number(value))) numbers[name] = Number(value);
    else throw refuse(`Weir cannot use ${value} for ${name}.`, `Use ${NUMBERS[name].allowed}.`);
  }
  const { join_strategy: strategy, parallelism: tasks } = settings;
  return {
    strategy: strategy === 'auto' ? undefined : strategy,
    tasks: tasks === 'auto' ? undefined : tasks,
    ordered,
    ...numbers,
  };
}
