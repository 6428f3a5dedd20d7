/** Values that are computed from a sample's are kept with it, since a plan and the next one ask for them again. */
import type { Values } from './statistics.js';

const MOST_KEPT = 32;

const kept = new WeakMap<object, { readonly id: number; readonly results: Map<string, Values> }>();
let lastId = 0;

/** `how` tells apart different things that are computed from the same inputs. */
export function derived(inputs: readonly object[], how: string, compute: () => Values): Values {
  const entries = inputs.map((values) => {
    const entry = kept.get(values) ?? { id: ++lastId, results: new Map<string, Values>() };
    kept.set(values, entry);
    return entry;
  });
  const [{ results }] = entries;
  const key = `${entries.map(({ id }) => id)} ${how}`;
  if (results.size >= MOST_KEPT && !results.has(key)) results.clear();
  const values = results.get(key) ?? compute();
  results.set(key, values);
  return values;
}
