// Bundles the command and the worker thread, which then have few modules to load when they start.
import { rmSync } from 'node:fs';
import { build } from 'esbuild';

const outdir = 'dist/programs';
const options = { outdir, bundle: true, packages: 'external', platform: 'node', format: 'esm', logLevel: 'warning' };

rmSync(outdir, { recursive: true, force: true });
await build({ ...options, entryPoints: { worker: 'dist/runtime/workers/worker.js' } });
// Each subcommand loads only its own part.
await build({ ...options, entryPoints: { weir: 'dist/server/cli/main.js' }, splitting: true });
