/** A `*.sampled.test.ts` file draws a few cases under `npm test`, and many others under `npm run test:long`. */

export const IS_LONG = import.meta.env.MODE === 'long';

export const SEED = Number(process.env.RANDOM_SEED ?? (IS_LONG ? 1 : 2));

/** The environment variable overrides both counts. */
export const caseCount = (variable, sample, full) => Number(process.env[variable] ?? (IS_LONG ? full : sample));
