// Lets `npm start` and `npm test` work in a fresh clone. It uses nothing that has to be installed.
import { spawnSync } from 'node:child_process';
import { statSync } from 'node:fs';

const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
const isInstalled = changedAt('node_modules/.package-lock.json') >= changedAt('package-lock.json');

if (!isInstalled) console.error('Installing and building Weir. This happens once.');
// Installing also builds, through the `prepare` script.
const command = isInstalled ? 'npm run --silent build' : 'npm ci --include=dev --no-audit --no-fund';
process.exit(spawnSync(command, { shell: true, stdio: 'inherit' }).status ?? 1);
