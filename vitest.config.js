import { availableParallelism } from 'node:os';
import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const built = fileURLToPath(new URL('dist', import.meta.url));

export default defineConfig(({ mode }) => ({
  // Tests load the build, as the worker threads do. Under Vite's module loader the engine runs much more slowly.
  resolve: { alias: [{ find: /^(?:\.\.\/)+(?=(?:planner|runtime|server)\/)/, replacement: `${built}/` }] },
  test: {
    server: { deps: { external: [/\/dist\//] } },
    include: [mode === 'long' ? 'test/**/*.{long,sampled}.test.ts' : 'test/**/*.test.ts'],
    exclude: mode === 'long' ? [] : ['test/**/*.long.test.ts'],
    setupFiles: ['test/support/wake-file-threads.ts'],
    globalSetup: ['test/support/kafka-broker.ts'],
    // Many tests wait for a server, so three can run even on two cores.
    maxWorkers: Math.max(3, availableParallelism() - 1),
    // These only end a test that hangs, so they leave room for a slow machine.
    testTimeout: 300_000,
    hookTimeout: 300_000,
  },
}));
