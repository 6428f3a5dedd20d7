import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { cacheDirectory, runProgram } from './tools.js';

/** Fetches this release of Node.js for Linux from npm, once. Gives the program's path. */
export function fetchNode(version) {
  if (version === process.versions.node) return process.execPath;
  const cwd = cacheDirectory(`node-${version}`);
  const done = join(cwd, 'complete');
  if (!existsSync(done)) {
    const archive = runProgram('npm', ['pack', '--silent', `node-linux-${process.arch}@${version}`], { cwd }).trim();
    runProgram('tar', ['-xzf', archive, 'package/bin/node'], { cwd });
    rmSync(join(cwd, archive));
    writeFileSync(done, '');
  }
  return join(cwd, 'package/bin/node');
}
