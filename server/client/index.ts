/** `weir-sql/client`, for browsers and Node.js. */
export { Client, type ClientOptions, type QueryOptions, type Statement } from './client.js';
export { WeirError } from './error.js';
export type { LiveOptions, LiveRows } from './live-rows.js';
export type { FollowOptions, Query } from './query.js';
export type { RemoteQuery } from './remote-query.js';
export type * from './types.js';
