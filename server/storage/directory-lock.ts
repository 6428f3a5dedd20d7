/**
 * Keeps a second server out of a data directory. On one machine the owner's process id tells whether it still runs.
 * From another container that says nothing, so the owner also touches the file every second.
 */
import { existsSync, readFileSync, rmSync, statSync, utimes, writeFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { WeirError } from '../weir-error.js';

const TOUCH_MILLIS = 1000;
const STALE_MILLIS = 10_000;

/** Gives the function that releases it. */
export function lockDirectory(directory: string): () => void {
  const path = join(directory, 'weir.pid');
  const own = `${process.pid}\n${hostname()}`;
  try {
    writeFileSync(path, own, { flag: 'wx' });
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'EEXIST') throw error;
    refuseIfHeld(path, directory);
    writeFileSync(path, own);
  }
  const timer = setInterval(() => utimes(path, new Date(), new Date(), () => undefined), TOUCH_MILLIS).unref();
  return () => {
    clearInterval(timer);
    rmSync(path, { force: true });
  };
}

function refuseIfHeld(path: string, directory: string): void {
  const [pid, host = hostname()] = readFileSync(path, 'utf8').split('\n');
  const isHere = host === hostname();
  const isHeld = isHere
    ? Number(pid) !== process.pid && isRunning(Number(pid))
    : Date.now() - statSync(path).mtimeMs < STALE_MILLIS;
  if (!isHeld) return;
  const hint = `Stop it, or choose another --data-dir. ${isHere ? `If that process is not Weir, delete ${path}.` : `If it has just died, try again in ${STALE_MILLIS / 1000} seconds.`}`;
  throw new WeirError(
    500,
    'directory_in_use',
    `Another server, process ${pid}${isHere ? '' : ` on ${host}`}, is using ${directory}.`,
    hint,
  );
}

function isRunning(pid: number): boolean {
  try {
    // Signal 0 only asks.
    return pid > 0 && process.kill(pid, 0) && !isZombie(pid);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EPERM';
  }
}

/** It has ended, but its parent has yet to collect it. Only Linux says so, and its other threads may be the last to go. */
function isZombie(pid: number): boolean {
  const path = `/proc/${pid}/status`;
  return existsSync(path) && /^State:\s+Z.*^Threads:\s+1$/ms.test(readFileSync(path, 'utf8'));
}
