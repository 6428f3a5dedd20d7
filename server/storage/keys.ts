import type { Key } from './store.js';

/** Queries, and the graphs that run them, keep all that they store under their ids. docs/stored-format.md has the rest. */
export function keyOf(id: string, ...rest: Key): Key {
  return ['query', id, ...rest];
}
