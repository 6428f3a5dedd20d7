/** Outside programs that some tests need. Without one, those tests are skipped, except in CI, where that is a failure. */
import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync } from 'node:fs';
import { createServer } from 'node:net';
import { homedir, tmpdir } from 'node:os';
import { join } from 'node:path';

export function cacheDirectory(name) {
  const path = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'weir', name);
  mkdirSync(path, { recursive: true });
  return path;
}

export function temporaryDirectory() {
  return mkdtempSync(join(tmpdir(), 'weir-'));
}

export function hasProgram(name, ...args) {
  return spawnSync(name, args, { stdio: 'ignore' }).status === 0;
}

export function runProgram(name, args, options = {}) {
  const { status, stdout, stderr, error } = spawnSync(name, args, { encoding: 'utf8', maxBuffer: 2 ** 28, ...options });
  if (status !== 0)
    throw new Error(`${name} ${args[0]} failed: ${error?.message ?? ''}${`${stdout}${stderr}`.slice(-2000)}`);
  return stdout;
}

export function missingTool(tests, reason) {
  if (process.env.CI === 'true') throw new Error(`The ${tests} tests cannot run, and CI must not skip them: ${reason}`);
  console.warn(`Skipping the ${tests} tests: ${reason}`);
}

export function freePort() {
  return new Promise((resolve) => {
    const server = createServer().listen(0, '127.0.0.1', () => {
      const { port } = server.address();
      server.close(() => resolve(port));
    });
  });
}
