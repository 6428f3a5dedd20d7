import { once } from 'node:events';
import { readFileSync, rmSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, describe, expect, test } from 'vitest';
import { hasBrowser, openBrowser, openPage } from '../support/browser.js';
import { ROOT } from '../support/engine.js';
import { startWeir } from '../support/server.js';
import { temporaryDirectory } from '../support/tools.js';

const soon = (look) => expect.poll(look, { timeout: 60_000 });

describe.skipIf(!hasBrowser)('the console', () => {
  const directory = temporaryDirectory();
  const args = ['serve', '--data-dir', directory];
  let [browser, server] = [null, null];
  const opened = [];

  beforeAll(async () => {
    [browser, server] = await Promise.all([openBrowser(), startWeir(args)]);
  });
  afterEach(async () => {
    for (const { page, errors, requests, origins } of opened.splice(0)) {
      await page.close();
      expect([
        errors,
        requests.filter((url) => !url.startsWith('data:') && !origins.includes(new URL(url).origin)),
      ]).toEqual([[], []]);
    }
  });
  afterAll(async () => {
    await Promise.all([browser?.close(), server?.stop()]);
    rmSync(directory, { recursive: true });
  });

  async function open(url = server.url, options = {}, more = []) {
    const { page, ...seen } = await openPage(browser, url, options);
    opened.push({ page, ...seen, origins: [new URL(url).origin, ...more] });
    const write = async (sql) => {
      await page.getByLabel('SQL').focus();
      await page.keyboard.press('Control+a');
      await page.keyboard.insertText(sql);
    };
    return {
      page,
      write,
      run: (sql) => write(sql).then(() => page.keyboard.press('Control+Enter')),
      rows: () =>
        page
          .locator('main:visible tr[aria-rowindex]')
          .evaluateAll((rows) => rows.map((row) => [...row.cells].slice(0, -1).map((cell) => cell.textContent))),
      text: () => page.locator('main:visible').innerText(),
      state: () => page.locator('main:visible .state').innerText(),
    };
  }

  async function newStream(name) {
    await server.sql(
      `CREATE STREAM ${name} (ts BIGINT, k TEXT, v BIGINT) ORDERED BY ts WITH (idle_timeout = '1 hour')`,
    );
    return async (ts, ...rows) => {
      await server.post(
        `/v1/streams/${name}/events`,
        `[${rows.map(([k, v]) => `{"ts":${ts},"k":${JSON.stringify(k)},"v":${v}}`)}]`,
      );
      await server.post(`/v1/streams/${name}/watermark`, { time: ts + 1 });
    };
  }

  test('on an empty server, the first example runs as it stands', async () => {
    const { page, rows } = await open();
    await page.getByRole('button', { name: 'Run', exact: true }).click();
    await soon(rows).toEqual([
      ['/cart', '1'],
      ['/home', '2'],
    ]);
    await page.getByRole('button', { name: 'Stop' }).click();
    await soon(() => server.get('/v1/queries')).toEqual([]);
  });

  test('a typed query is completed, its rows change, and they go on after the server is killed', async () => {
    const send = await newStream('sales');
    const { page, write, rows, state, text } = await open();
    await write('SELECT k, SUM(v) AS total FROM ');
    await page.keyboard.type('sa');
    await page.getByRole('option', { name: /sales/ }).waitFor();
    await page.waitForTimeout(200);
    await page.keyboard.press('Tab');
    await page.keyboard.insertText(' WINDOW(RANGE 10) GROUP BY k ORDER BY total DESC');
    await page.keyboard.press('Control+Enter');
    expect(await page.locator('.sql-keyword').allInnerTexts()).toContain('WINDOW');
    await soon(text).toMatch(/waiting for more from sales.*sales has no rows yet/s);

    const markup = '<img src=x onerror=alert(1)>';
    await send(1, ['a', 1], [markup, '9007199254740993']);
    await soon(rows).toEqual([
      [markup, '9007199254740993'],
      ['a', '1'],
    ]);
    await server.stop('SIGKILL');
    await soon(state).toBe('reconnecting');
    server = await startWeir(args, { port: server.port });
    await send(5, ['a', 2]);
    await send(11, ['b', 7]);
    await soon(rows).toEqual([
      ['b', '7'],
      ['a', '2'],
    ]);
    expect(await state()).toBe('live');

    await page.getByRole('tab', { name: 'Table' }).focus();
    await page.keyboard.press('ArrowRight');
    await soon(() => page.locator('.bars').innerText()).toMatch(/b\s+7\s+a\s+2/);
    await page.keyboard.press('ArrowRight');
    await soon(text).toMatch(
      /Network factor \d.*read sales.*aggregate sum\(v\) by k.*Latency.*Replication factor\s+1\s+Skew degree\s+[12]/s,
    );
    expect(await page.locator('.plan text').allTextContents()).toContain('hash');

    const [{ id, sql }] = (await server.get('/v1/queries')).filter((each) => each.sql.includes('sales'));
    await server.query(sql, { name: 'another' });
    await soon(text).toMatch(/aggregate sum\(v\) by k[^#]*Shared with another/);
    await server.request('PATCH', `/v1/queries/${id}`, { options: { parallelism: 3, migration: 'genmig' } });
    await page.keyboard.press('ArrowRight');
    await page.getByText('New plan').click();
    await soon(text).toMatch(/1\. genmig running.*It was asked for.*Old plan.*New plan.*3 tasks/s);
  });

  test('an error is marked where it is, both while typing and in a later statement', async () => {
    await newStream('marked');
    const { page, write, run } = await open();
    const mark = () => page.locator('.cm-lintRange-error').allInnerTexts();
    await write("SELECT '😀', vv\nFROM marked");
    await soon(mark).toEqual(['vv']);
    await run('SHOW STREAMS;\nSELECT k FROM markd');
    await soon(mark).toEqual(['markd']);
    expect(await page.getByRole('alert').innerText()).toMatch(/^Line 2, column 15: .*Did you mean "marked"\?/);
  });

  test('of 100,000 rows only those in view are drawn, and the last can be reached and sorted to the top', async () => {
    const send = await newStream('many');
    await send(1, ...Array.from({ length: 100_000 }, (_, v) => ['k', v]));
    const { page, run, rows, text } = await open();
    await run('SELECT v FROM many WINDOW(RANGE 100)');
    await soon(text).toContain('100,000 rows');
    await page.getByLabel('Rows').evaluate((element) => element.scrollTo(0, element.scrollHeight));
    await send(2, ['k', 100_000]);
    await soon(text).toContain('100,001 rows');
    await page.getByLabel('Rows').press('End');
    await soon(async () => (await rows()).at(-1)).toEqual(['100000']);
    expect((await rows()).length).toBeLessThan(100);
    await page.getByLabel('Rows').evaluate((element) => element.scrollTo(0, 0));
    for (const _ of [1, 2]) await page.getByRole('button', { name: 'v BIGINT' }).click();
    await soon(async () => (await rows())[0]).toEqual(['100000']);
  });

  test('an empty result and the catalog say what was set aside, and why', async () => {
    const send = await newStream('dirty');
    await send(1, ['kept', 0], ['<b>bad</b>', '"x"']);
    const { page, run, text, rows } = await open();
    await run('SELECT 1 / v FROM dirty');
    await soon(text).toMatch(/1 record could not be read.*1 row failed in an expression.*division by zero/s);
    await page.getByRole('link', { name: /^dirty/ }).click();
    await soon(rows).toEqual([['1', 'kept', '0']]);
    await soon(text).toMatch(/Rows a second\s+0.*"x" is not a number.*<b>bad<\/b>/s);
  });

  test('it asks for the token, follows the dark theme, and runs every example of the demo', async () => {
    const token = 'a/secret=';
    const demo = await startWeir(['demo'], { env: { WEIR_TOKEN: token } });
    try {
      const { page, text, rows } = await open(demo.url, { colorScheme: 'dark' });
      for (const [typed, shown] of [
        ['wrong', /That token is wrong/],
        [token, /Examples/i],
      ]) {
        await page.getByLabel('Token').fill(typed);
        await page.keyboard.press('Enter');
        await soon(text).toMatch(shown);
      }
      const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
      const dark = await background();
      await page.getByRole('button', { name: 'Use light theme' }).click();
      await soon(background).not.toBe(dark);
      for (const [title, column] of [
        [/^Busiest/, 'mean_delay'],
        [/very late/, 'destination'],
        [/^Connections/, 'minutes_lost'],
        [/each hour/, 'window_start'],
      ]) {
        await page.getByRole('button', { name: title }).click();
        await page.getByRole('columnheader', { name: column }).waitFor();
        await soon(async () => (await rows()).length).toBeGreaterThan(0);
      }
      await page.getByRole('tab', { name: 'Chart' }).click();
      await page.locator('.lines canvas').waitFor();
      await page.getByRole('link', { name: 'Queries', exact: true }).click();
      await soon(async () => (await rows())[0]?.length).toBe(4);
      await page.getByRole('link', { name: 'Cluster', exact: true }).click();
      await soon(() => page.locator('table.listing').innerText()).toMatch(/Rows stored.*busiest/s);
    } finally {
      await demo.stop();
    }
  });

  test('the example dashboard works from an origin that is allowed, and no other is', async () => {
    const pages = createServer((_, reply) => reply.end(readFileSync(join(ROOT, 'examples/dashboard.html')))).listen(
      0,
      '127.0.0.1',
    );
    await once(pages, 'listening');
    const origin = `http://127.0.0.1:${pages.address().port}`;
    const demo = await startWeir(['demo', '--allow-origins', origin]);
    try {
      const { page } = await open(`${origin}/?weir=${demo.url}`, {}, [demo.url]);
      const list = () => page.locator('#airports').innerText();
      await soon(list).toMatch(/^(?:.+: -?\d+ minutes\n?){3,10}$/);
      await soon(list).not.toBe(await list());
      expect((await demo.request('GET', '/v1/streams', undefined, { origin: 'http://127.0.0.1:1' })).status).toBe(403);
    } finally {
      pages.close();
      await demo.stop();
    }
  });
});
