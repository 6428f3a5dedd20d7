import { z } from 'zod';
import { suggest } from '../sql/suggest.js';
import { bytesFromText } from './options.js';

export const MAX_PARALLELISM = 64;
const MAX_BATCH_SIZE = 65_536;

export const TWO_WAY_STRATEGIES = [
  'hash',
  'key_map',
  'broadcast',
  'one_bucket',
  'm_bucket',
  'equi_weight',
  'biclique',
  'contrand',
  'micro_batch',
  'adaptive_grid',
] as const;

/** These join any number of inputs at once. So can `micro_batch`. */
export const MULTI_WAY_STRATEGIES = [
  'hash_hypercube',
  'random_hypercube',
  'hybrid_hypercube',
  'hilbert',
  'multistream',
  'ring',
] as const;

export const JOIN_STRATEGIES = [...TWO_WAY_STRATEGIES, ...MULTI_WAY_STRATEGIES] as const;

export type TwoWayStrategy = (typeof TWO_WAY_STRATEGIES)[number];
export type MultiWayStrategy = (typeof MULTI_WAY_STRATEGIES)[number] | 'micro_batch';
export type JoinStrategy = TwoWayStrategy | MultiWayStrategy;

export const MIGRATIONS = ['moving_state', 'parallel_track', 'hybmig', 'genmig', 'gpt', 'gms', 'ghm'] as const;

export type MigrationMethod = (typeof MIGRATIONS)[number];

export function isTwoWay(strategy: JoinStrategy): strategy is TwoWayStrategy {
  return (TWO_WAY_STRATEGIES as readonly string[]).includes(strategy);
}

export function isMultiWay(strategy: JoinStrategy): strategy is MultiWayStrategy {
  return strategy === 'micro_batch' || !isTwoWay(strategy);
}

const wholeNumber = (most: number): z.ZodType<number> =>
  z.union([z.number(), z.string().regex(/^\d+$/).transform(Number)]).pipe(z.number().int().min(1).max(most));

const word = <const Word extends string>(...words: [Word, ...Word[]]): z.ZodType<Word> =>
  z.string().toLowerCase().pipe(z.enum(words));

const size = z.union([z.number(), z.string().transform(bytesFromText)]).pipe(z.number().min(1024));

const share = z
  .union([
    z.number(),
    z
      .string()
      .regex(/^\d*\.?\d+ ?%?$/)
      .transform((text) => Number.parseFloat(text) / (text.endsWith('%') ? 100 : 1)),
  ])
  .pipe(z.number().gt(0).lt(1));

const SETTINGS = {
  parallelism: {
    schema: z.union([word('auto'), wholeNumber(MAX_PARALLELISM)]),
    allowed: `auto, or a whole number from 1 to ${MAX_PARALLELISM}`,
  },
  join_strategy: { schema: word('auto', ...JOIN_STRATEGIES), allowed: `auto, or one of ${JOIN_STRATEGIES.join(', ')}` },
  local_join: { schema: word('auto', 'index', 'merge'), allowed: 'auto, index or merge' },
  batch_size: { schema: wholeNumber(MAX_BATCH_SIZE), allowed: `a whole number from 1 to ${MAX_BATCH_SIZE}` },
  default_window: { schema: word('history', 'now'), allowed: 'history or now' },
  on_error: { schema: word('set_aside', 'fail'), allowed: 'set_aside or fail' },
  migration: { schema: word('auto', ...MIGRATIONS), allowed: `auto, or one of ${MIGRATIONS.join(', ')}` },
  adaptation: { schema: word('on', 'off'), allowed: 'on or off' },
  sharing: { schema: word('on', 'off'), allowed: 'on or off' },
  spill: { schema: word('if_needed', 'expected'), allowed: 'if_needed or expected' },
  result_partitions: {
    schema: z.union([
      word('auto', 'none'),
      z
        .string()
        .toLowerCase()
        .regex(/^[1-8]x[1-8]$/),
    ]),
    allowed: "auto, none, or a grid of up to 8 by 8, like '4x4'",
  },
  isolation: { schema: word('latest', 'window'), allowed: 'latest or window' },
  priority: { schema: wholeNumber(10), allowed: 'a whole number from 1 to 10' },
  confidence: {
    schema: share.pipe(z.number().min(0.5).max(0.9999)),
    allowed: "a share from 0.5 to 0.9999, like 0.99 or '99%'",
  },
  precision: {
    schema: z.union([word('exact'), share]),
    allowed: "exact, or a share above 0 and below 1, like 0.01 or '1%'",
  },
  seed: { schema: wholeNumber(2 ** 31 - 1), allowed: 'a whole number from 1 to 2147483647' },
  task_memory: { schema: z.union([word('none'), size]), allowed: "none, or a size of at least 1KB, like '256MB'" },
} as const;

export type Settings = { readonly [Name in keyof typeof SETTINGS]: z.output<(typeof SETTINGS)[Name]['schema']> };

export const DEFAULT_SETTINGS: Settings = {
  parallelism: 'auto',
  join_strategy: 'auto',
  local_join: 'auto',
  batch_size: 16_384,
  default_window: 'history',
  on_error: 'set_aside',
  migration: 'auto',
  adaptation: 'on',
  sharing: 'on',
  spill: 'if_needed',
  result_partitions: 'auto',
  isolation: 'latest',
  priority: 5,
  confidence: 0.95,
  precision: 'exact',
  seed: 1,
  task_memory: 'none',
};

/** `refuse` makes the error, since only the caller knows where the setting was written. */
export function withSetting(
  settings: Settings,
  name: string,
  value: unknown,
  refuse: (message: string, hint: string) => Error,
): Settings {
  const key = name.toLowerCase();
  if (!Object.hasOwn(SETTINGS, key))
    throw refuse(`There is no setting "${name}".`, suggest(name, Object.keys(SETTINGS)));
  const { schema, allowed } = SETTINGS[key as keyof Settings];
  const parsed = schema.safeParse(value);
  if (!parsed.success) throw refuse(`Weir cannot use ${JSON.stringify(value)} for ${key}.`, `Use ${allowed}.`);
  return { ...settings, [key]: parsed.data };
}
