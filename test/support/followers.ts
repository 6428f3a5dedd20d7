/** What a subscriber has made of its frames, on one subscription that may outlast replacements. */
import { fold } from './server.js';

/** The rows that it has at an instant: those of the last snapshot by then, and the changes since. */
export function rowsAt({ frames }, instant = Infinity) {
  let [rows, changes] = [[], []];
  let gathered = [];
  for (const frame of frames) {
    if (frame.type === 'changes') changes.push(...frame.changes);
    if (frame.type !== 'snapshot' || frame.time > instant) continue;
    gathered.push(...frame.rows);
    if (frame.done) [rows, changes, gathered] = [gathered, [], []];
  }
  return fold(changes, instant, rows).map((row) => JSON.parse(row));
}

/** What a compacted topic would keep of these records, by their keys. */
export function upserted(records) {
  const latest = new Map(records.map(({ key, value }) => [JSON.stringify(key), value]));
  return [...latest.values()].filter((value) => value !== null);
}
