/** The memory of an array that has spilled, and the disk of one that has gone, are freed only by the garbage collector. */
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

/** Whatever was still under way may keep a query that has stopped for a moment. */
const TRIES_MILLIS = [100, 2000, 30_000];
const WORTH_FREEING = 2 ** 20;

export function collectGarbage(): void {
  setFlagsFromString('--expose-gc');
  runInNewContext('gc')();
}

/** An idle thread might not collect for hours. */
export function freeSoon(bytesOnDisk: number): void {
  for (const millis of bytesOnDisk > WORTH_FREEING ? TRIES_MILLIS : []) setTimeout(collectGarbage, millis).unref();
}
