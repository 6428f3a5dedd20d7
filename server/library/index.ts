/** `weir-sql`. */
export * from '../client/index.js';
export {
  type Columns,
  type Duration,
  type Input,
  type Joined,
  type Selection,
  stream,
  table,
  type Window,
} from './builder.js';
export { avg, count, countDistinct, type Expression, max, min, sql, sum } from './expression.js';
export type * from './options.js';
export { type LocalQuery, Weir } from './weir.js';
