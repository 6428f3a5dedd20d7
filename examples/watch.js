// Starts a query over REST, and keeps its result up to date over WebSocket. With `npm start` running:
//   node examples/watch.js "SELECT origin, MAX(delay) FROM flights WINDOW(RANGE 1 HOUR) GROUP BY origin"
import { fileURLToPath } from 'node:url';
import WebSocket from 'ws';

/** Calls `show` with all the rows whenever they have changed. */
export async function watch(url, sql, show) {
  const headers = process.env.WEIR_TOKEN ? { authorization: `Bearer ${process.env.WEIR_TOKEN}` } : {};
  const response = await fetch(`${url}/v1/queries`, { method: 'POST', headers, body: JSON.stringify({ sql }) });
  const { id, kind, error } = await response.json();
  if (error) throw new Error(`${error.message} ${error.hint ?? ''}`);

  let counts = new Map();
  let hasChanged = false;
  let isInSnapshot = false;
  const apply = (row, diff) => {
    const key = JSON.stringify(row);
    counts.set(key, (counts.get(key) ?? 0) + diff);
    if (counts.get(key) === 0) counts.delete(key);
    hasChanged = true;
  };
  const socket = new WebSocket(`${url.replace('http', 'ws')}/v1/queries/${id}/subscribe`, { headers });
  socket.on('message', (data) => {
    const frame = JSON.parse(data);
    if (frame.type === 'error') console.error(frame.message);
    if (frame.type === 'snapshot') {
      if (!isInSnapshot) counts = new Map();
      isInSnapshot = !frame.done;
      for (const row of frame.rows) apply(row, 1);
    }
    if (frame.type === 'changes') for (const { row, diff } of frame.changes) apply(row, diff);
    // Only at a progress frame is the result sure to be that of one instant.
    if (frame.type !== 'progress' || !hasChanged) return;
    show([...counts].flatMap(([row, count]) => Array(count).fill(JSON.parse(row))));
    hasChanged = false;
    if (kind === 'events') counts.clear();
  });
  return socket;
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  await watch(process.env.WEIR_URL ?? 'http://127.0.0.1:8470', process.argv[2], console.table).catch((error) => {
    console.error(error.message);
    process.exitCode = 1;
  });
}
