/** Streams whose rows are written as the wall clock goes, on a real server. */
import { setTimeout as sleep } from 'node:timers/promises';
import { until } from './engine.js';

export const sleepUntil = (time) => sleep(Math.max(0, time - Date.now()));
export const nextSecond = () => Math.ceil(Date.now() / 1000) * 1000;
export const total = (rows, column = 'n') => rows.reduce((sum, row) => sum + row[column], 0);
export const countBySecond = (name) =>
  `SELECT window_start, COUNT(*) AS n FROM TUMBLE(${name}, ts, 1000) GROUP BY window_start`;

/** `own` has a `server`, which may be another after a restart. Without `topics`, the source is embedded. */
export async function timedSource(
  own,
  declaration,
  { topics, partitions = 1, options = [], backlog = [], settings } = {},
) {
  const name = declaration.split(' ')[1];
  const topic = topics && (await topics.create(topics.name(name), partitions, settings));
  const message = ({ partition = 0, key, timestamp, ...row }) => ({
    partition,
    key,
    timestamp: timestamp && String(timestamp),
    value: JSON.stringify(row),
  });
  const send = (...rows) =>
    topic ? topics.send(topic, rows.map(message)) : own.server.post(`/v1/streams/${name}/events`, rows);
  if (backlog.length > 0) await send(...backlog);
  const all = [...(topic ? [`topic = '${topic}'`] : []), ...options];
  await own.server.sql(`CREATE ${declaration}${all.length > 0 ? ` WITH (${all})` : ''}`);
  return {
    topic,
    send,
    /** Sends a row with the id -1 to each partition, again and again, until the query has passed `time`. */
    async tickUntil(query, time) {
      await until(async () => {
        await send(...Array.from({ length: partitions }, (_, partition) => ({ partition, ts: Date.now(), id: -1 })));
        await sleep(200);
        return (await query.status()).watermark > time;
      }, `${name} to pass ${time}`);
    },
  };
}

/** It resolves once the query has read what its sources hold. */
export async function watched(own, sql, more) {
  const { id, warnings } = await own.server.query(sql, more);
  const status = () => own.server.get(`/v1/queries/${id}`);
  await until(async () => {
    const { inputs } = await status();
    return inputs.length > 0 && inputs.every(({ caughtUp }) => caughtUp);
  }, `${sql} to start`);
  return {
    id,
    warnings,
    status,
    rows: async () => (await own.server.get(`/v1/queries/${id}/result`)).rows,
    rejects: async () => (await own.server.get(`/v1/queries/${id}/rejects`)).rejects,
  };
}
