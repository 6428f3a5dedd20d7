/** The memory of an array that has spilled, and the disk of one that has gone, are freed only by the garbage collector. */
import type { Session } from 'node:inspector';
import { createRequire } from 'node:module';
import { runInNewContext } from 'node:vm';

/** Whatever was still under way may keep a query that has stopped for a moment. */
const TRIES_MILLIS = [100, 2000, 30_000];
const WORTH_FREEING = 2 ** 20;

let inspector: Session | undefined;

/** It collects at once under `--expose-gc`, and otherwise when this thread's event loop next turns. */
export function collectGarbage(): void {
  const collect: (() => void) | undefined = runInNewContext('globalThis.gc');
  if (collect) collect();
  else if (process.features.inspector) ownInspector().post('HeapProfiler.collectGarbage');
}

/** A session within the thread, which needs no flag and opens no port. */
function ownInspector(): Session {
  if (inspector) return inspector;
  const { Session }: typeof import('node:inspector') = createRequire(import.meta.url)('node:inspector');
  inspector = new Session();
  inspector.connect();
  return inspector;
}

/** An idle thread might not collect for hours. */
export function freeSoon(bytesOnDisk: number): void {
  for (const millis of bytesOnDisk > WORTH_FREEING ? TRIES_MILLIS : []) setTimeout(collectGarbage, millis).unref();
}
