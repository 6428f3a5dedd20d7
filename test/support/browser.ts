import { spawnSync } from 'node:child_process';
import { chromium } from 'playwright-core';
import { missingTool } from './tools.js';

const found = spawnSync('sh', ['-c', 'command -v chromium chromium-browser google-chrome'], { encoding: 'utf8' });
const executablePath = process.env.CHROMIUM || found.stdout?.split('\n')[0];
if (!executablePath) missingTool('browser', 'they need Chromium, on the PATH or named in CHROMIUM.');

export const hasBrowser = Boolean(executablePath);

/** It can look up no name, so neither a page nor the browser itself reaches beyond this machine. */
export const openBrowser = () =>
  chromium.launch({
    executablePath,
    args: ['--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1', '--no-proxy-server'],
  });

/** Keeps the page's uncaught errors, and every address that it asks for. */
export async function openPage(browser, url, options = {}) {
  const page = await browser.newPage({ viewport: { width: 1280, height: 760 }, ...options });
  const [errors, requests] = [[], []];
  page.on('pageerror', (error) => errors.push(error.message));
  page.on('request', (request) => requests.push(request.url()));
  await page.goto(url);
  return { page, errors, requests };
}
