import { setTimeout as sleep } from 'node:timers/promises';

/** Gives false if it was cut short. It does not keep the process alive. */
export function pause(millis: number, signal: AbortSignal): Promise<boolean> {
  return sleep(millis, true, { signal, ref: false }).catch(() => false);
}
