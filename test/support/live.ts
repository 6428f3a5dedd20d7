/** Continuous queries on the real workers, fed a stretch of event time at a time. */
import { onTestFinished } from 'vitest';
import { parseScript } from '../../planner/sql/statements.js';
import { decodeBody } from '../../server/embedded/ingest.js';
import { settingsFrom } from '../../server/service/options.js';
import { statusOf } from '../../server/service/query-status.js';
import { changeQuery } from '../../server/statements/change-query.js';
import { openEngine, until } from './engine.js';
import { total } from './joins.js';
import { seededRandom } from './random.js';
import { changesIn } from './sharing.js';

/** `rate` is in rows a second, and like each column may depend on the time. It has `rate` exactly if it is `even`. */
function generator({ rate, even = false, ...columns }, seed) {
  const random = seededRandom(seed);
  let next = 0;
  return (to) => {
    const rows = [];
    while (next < to) {
      const ts = Math.floor(next);
      const now = typeof rate === 'function' ? rate(ts) : rate;
      if (now > 0)
        rows.push({ ts, ...Object.fromEntries(Object.entries(columns).map(([name, of]) => [name, of(random, ts)])) });
      next = now > 0 ? next + (1000 / now) * (even ? 1 : -Math.log((1 + random(2 ** 30)) / 2 ** 30)) : ts + 1;
    }
    return rows;
  };
}

export async function liveStreams(streams, options = {}) {
  const engine = await openEngine({ isScript: false, ...options });
  const { service } = engine;
  onTestFinished(() => engine.close());
  const feeds = Object.entries(streams).map(([name, spec], index) => ({
    name,
    rowsBefore: generator(spec, 7919 * (index + 1)),
  }));
  for (const [name, { rate: _, even: __, ...columns }] of Object.entries(streams)) {
    const declared = ['ts', ...Object.keys(columns)].map((column) => `${column} BIGINT`);
    await engine.execute(`CREATE STREAM ${name} (${declared}) ORDERED BY ts WITH (idle_timeout = '1 hour')`);
  }

  /** Sends all rows before `time`, and waits until every query has dealt with them. */
  async function advance(time, extra = {}) {
    for (const { name, rowsBefore } of feeds) {
      const { source, log } = service.catalog.get(name);
      const rows = [...rowsBefore(time), ...(extra[name] ?? [])];
      if (rows.length > 0)
        await log.append(await decodeBody(Buffer.from(JSON.stringify(rows)), { format: 'json' }, source));
      await log.promise(time);
    }
    for (const { result } of service.catalog.queries)
      while (result.watermark < time && !result.failure) await result.changed.wait(1000);
  }

  async function start(sql, settings = {}) {
    const entry = await service.addQuery({
      sql,
      query: parseScript(sql)[0].query,
      settings: settingsFrom({ sharing: 'off', ...settings }),
    });
    const { member, result } = entry;
    const status = () => statusOf(service, entry);
    const sum = async (name) =>
      total((await status()).plan.components, ({ tasks }) => total(tasks, (task) => task[name] ?? 0));
    await until(() => member.adapter, 'the query to start');
    return {
      entry,
      member,
      status,
      sum,
      adaptations: () => member.history.entries,
      joins: async () => (await status()).plan.components.filter(({ strategy }) => strategy),
      changes: () => changesIn(result),
      async change(changed) {
        await changeQuery(service, entry, changed);
        await until(
          () => member.adapter.hasObeyed && member.history.current?.state !== 'waiting',
          'the change to begin',
        );
      },
      /** Until it has been looked at so often, and whatever came of that is done. */
      async looks(count = 1) {
        for (let left = count + 1; left > 0; left--) await member.adapter.changed.wait(10_000);
      },
      finished: () => until(() => !member.history.current, 'the migration to end'),
    };
  }

  const declare = (figures) =>
    engine.execute(
      Object.entries(figures)
        .flatMap(([name, { rate, ...distinct }]) => [
          `ALTER STREAM ${name} SET STATISTICS (rate = ${rate});`,
          ...Object.entries(distinct).map(
            ([column, count]) => `ALTER STREAM ${name} ALTER COLUMN ${column} SET STATISTICS (distinct = ${count});`,
          ),
        ])
        .join(''),
    );
  return { engine, service, advance, start, declare };
}
