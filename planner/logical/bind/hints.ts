/** The hint comment after SELECT, which fixes how that SELECT's own joins and grouping are run. */
import { SqlError } from '../../sql/sql-error.js';
import type { Select } from '../../sql/syntax.js';
import type { Hints } from '../plan.js';
import { DEFAULT_SETTINGS, MAX_PARALLELISM, withSetting } from '../settings.js';

const HINT = /(\w+)(?:\s*\(\s*(\d+(?:\s*,\s*\d+)+)\s*\)|\s*[=(]\s*'?([\w.-]+)'?\s*\)?)?/g;

const WORDS = new Map<string, Partial<Hints>>([
  ['ordered', { ordered: true }],
  ['flat', { shape: 'flat' }],
  ['binary', { shape: 'binary' }],
  ['views', { views: true }],
  ['no_views', { views: false }],
]);

const isTasks = (value: number): boolean => Number.isInteger(value) && value >= 1 && value <= MAX_PARALLELISM;

const NUMBERS = {
  selectivity: { accepts: (value: number) => value > 0 && value <= 1, allowed: 'a share above 0 and at most 1' },
  subgroups: { accepts: isTasks, allowed: `a whole number from 1 to ${MAX_PARALLELISM}` },
  stores: { accepts: isTasks, allowed: `a whole number from 1 to ${MAX_PARALLELISM} for each input` },
};

export function hintsOf({ hint, at }: Select): Hints | undefined {
  if (hint === undefined) return undefined;
  const refuse = (message: string, advice: string): SqlError => new SqlError('invalid_option', message, at, advice);
  const unknown = (): SqlError =>
    refuse(
      'Weir does not know this hint.',
      'Write any of /*+ join_strategy(broadcast), parallelism(4), ordered, selectivity(0.001), subgroups(4), flat, binary, views, no_views, stores(1, 4, 2) */.',
    );
  if (!/^[\s,]*$/.test(hint.replace(HINT, ''))) throw unknown();
  let settings = DEFAULT_SETTINGS;
  let hints: Hints = { ordered: false };
  for (const [, name, list, value = list] of hint.toLowerCase().matchAll(HINT)) {
    if (value === undefined && WORDS.has(name)) hints = { ...hints, ...WORDS.get(name) };
    else if (value === undefined) settings = withSetting(settings, 'join_strategy', name, refuse);
    else if (name === 'join_strategy' || name === 'parallelism') settings = withSetting(settings, name, value, refuse);
    else if (name !== 'selectivity' && name !== 'subgroups' && name !== 'stores') throw unknown();
    else {
      const numbers = name === 'stores' ? value.split(',').map(Number) : [Number(value)];
      if (!numbers.every(NUMBERS[name].accepts))
        throw refuse(`Weir cannot use ${value} for ${name}.`, `Use ${NUMBERS[name].allowed}.`);
      hints = { ...hints, [name]: name === 'stores' ? numbers : numbers[0] };
    }
  }
  const { join_strategy: strategy, parallelism: tasks } = settings;
  return {
    ...hints,
    strategy: strategy === 'auto' ? undefined : strategy,
    tasks: tasks === 'auto' ? undefined : tasks,
  };
}
