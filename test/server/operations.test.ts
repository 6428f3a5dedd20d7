import { rmSync } from 'node:fs';
import { afterAll, expect, test } from 'vitest';
import { createApp } from '../../server/http/app.js';
import { REPLIES } from '../../server/http/reply-schemas.js';
import { openEngine } from '../support/engine.js';
import { startWeir } from '../support/server.js';
import { temporaryDirectory } from '../support/tools.js';

const directory = temporaryDirectory();
const server = await startWeir(['serve', '--data-dir', directory, '--checkpoint-interval', '50ms']);
const document = await server.get('/openapi.json');
await server.sql("CREATE STREAM s (ts BIGINT, v INT) ORDERED BY ts WITH (idle_timeout = '1 hour')");

afterAll(async () => {
  await server.stop();
  rmSync(directory, { recursive: true });
});

const operations = Object.entries(document.paths).flatMap(([path, { parameters: _, ...methods }]) =>
  Object.entries(methods).map(([method, operation]) => ({ route: `${method.toUpperCase()} ${path}`, ...operation })),
);

test('/openapi.json has every route, and no other', async () => {
  const engine = await openEngine();
  const app = await createApp(engine.service, { host: '127.0.0.1', allowHosts: [] });
  await app.ready();
  const printed = app.printRoutes({ commonPrefix: false }).match(/GET|POST|PATCH|DELETE|PUT/g);
  const missing = operations.filter(
    ({ route }) => !app.hasRoute({ method: route.split(' ')[0], url: route.split(' ')[1].replace(/{(\w+)}/, ':$1') }),
  );
  await engine.close();
  expect([missing, printed.length]).toEqual([[], operations.length]);
});

test('real replies and frames have the shapes that /openapi.json gives', async () => {
  const statements = `INSERT INTO s VALUES (1, 0), (2, 1); SELECT * FROM s; SHOW QUERIES; EXPLAIN SELECT 1; SET parallelism = 1; CREATE STREAM v AS SELECT * FROM s`;
  const bodies = {
    'POST /v1/sql': { sql: statements },
    'POST /v1/apply': { sql: 'CREATE VIEW w AS SELECT v FROM s' },
    'POST /v1/queries': { name: 'q', sql: 'SELECT 1 / a.v AS x FROM s a JOIN s b ON a.v = b.v' },
    'PATCH /v1/queries/{id}': { options: { parallelism: 3 } },
    'POST /v1/streams/{name}/events': [{ ts: 3, v: 1 }, { v: 'x' }],
    'POST /v1/streams/{name}/watermark': { time: 10 },
  };
  const order = ({ route }) => ['POST', 'GET', 'PATCH', 'DELETE'].indexOf(route.split(' ')[0]);
  let client = null;
  for (const { route, responses } of operations.toSorted((a, b) => order(a) - order(b))) {
    if (/metrics|openapi|assets|backup/.test(route)) continue;
    const [method, path] = route.replace('{id}', 'q').replace('{name}', 's').split(' ');
    if (method === 'GET') client ??= await server.subscribe('q', '?after=start');
    await client?.reach(9);
    const { status, body } = await server.request(method, path, bodies[route]);
    // Those two give an error here: the one needs a WebSocket, and the other a sink that is stuck.
    expect([route, status in responses]).toEqual([route, !/subscribe|skip/.test(route)]);
    const name = (responses[status] ?? responses.default).content['application/json'].schema.$ref.split('/').at(-1);
    expect([route, REPLIES[name].safeParse(body).error]).toEqual([route, undefined]);
    expect(document.components.schemas).toHaveProperty(name);
  }
  await client.closed;
  const types = client.frames.map((frame) => REPLIES.Frame.parse(frame).type);
  // Time may pass before the first change, so those two come in either order.
  expect([types[0], new Set(types.slice(1, -1)), types.at(-1)]).toEqual([
    'schema',
    new Set(['changes', 'progress']),
    'error',
  ]);
});

test('/metrics and the log give figures under any name, as text', async () => {
  const name = 'a"b\\c\nweir_forged 1';
  await server.sql("CREATE STREAM m (ts BIGINT, v INT) ORDERED BY ts WITH (idle_timeout = '1 hour')");
  const { id } = await server.query('SELECT COUNT(DISTINCT 10 / v) FROM m', { name });
  await server.post('/v1/streams/m/events', [{ ts: 5, v: 1 }, { ts: 1, v: 0 }, { ts: 'x' }, { ts: 6, v: 2 }]);
  await (await server.subscribe(id)).reach(5);
  const label = String.raw`query="a\"b\\c\nweir_forged 1"`;
  await expect.poll(server.metrics, { timeout: 60_000 }).toContain(`weir_query_checkpoint_age_seconds{${label}}`);
  const lines = (await server.metrics()).split('\n');
  expect(lines).toEqual(
    expect.arrayContaining([
      `weir_query_status{${label},status="running"} 1`,
      `weir_input_rows_total{${label},source="m"} 3`,
      `weir_input_late_rows_total{${label},source="m"} 1`,
      `weir_input_lag_records{${label},source="m"} 0`,
      `weir_query_set_aside_rows_total{${label}} 1`,
      'weir_stream_set_aside_rows_total{stream="m"} 1',
      'weir_subscribers 1',
    ]),
  );
  for (const metric of ['state_bytes', 'watermark_delay_seconds'])
    expect(
      Number(
        lines
          .find((line) => line.startsWith(`weir_query_${metric}{${label}}`))
          .split(' ')
          .at(-1),
      ),
    ).toBeGreaterThan(0);
  expect(lines.filter((line) => line.startsWith('weir_forged'))).toEqual([]);
  expect(server.log().at(-1)).toEqual({
    level: 'info',
    time: expect.any(String),
    query: name,
    msg: 'Created a query.',
  });
});
