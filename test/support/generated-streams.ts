import { rmSync } from 'node:fs';
import { onTestFinished } from 'vitest';
import { writeStreams } from '../bench/join-data.js';
import { openEngine } from './engine.js';
import { temporaryDirectory } from './tools.js';

/** An engine with these streams, until the test ends. */
export async function engineWith(streams, options = {}) {
  const base = temporaryDirectory();
  const engine = await openEngine({ base, ...options });
  onTestFinished(() => engine.close().then(() => rmSync(base, { recursive: true })));
  await engine.execute(writeStreams(base, streams));
  return { ...engine, base };
}
