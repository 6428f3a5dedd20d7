import { useEffect, useState } from 'preact/hooks';
import type { WeirError } from '../client/error.js';
import type { LiveRows } from '../client/live-rows.js';
import type { RemoteQuery } from '../client/remote-query.js';

const POLL_MILLIS = 1000;
const REDRAW_MILLIS = 100;
const EVENTS_HELD = 100_000;

export interface Polled<Value> {
  readonly value?: Value;
  /** The answer before, and how long before, for working out rates. */
  readonly earlier?: Value;
  readonly seconds?: number;
  readonly error?: WeirError;
}

/** Asks again each second, while the page is in view. */
export function usePolled<Value>(ask: () => Promise<Value>, keys: readonly unknown[]): Polled<Value> {
  const [polled, setPolled] = useState<Polled<Value>>({});
  useEffect(() => {
    let [isOver, timer, answeredAt] = [false, 0, 0];
    let latest: Polled<Value> = {};
    const poll = async (): Promise<void> => {
      try {
        if (document.hidden && latest.value !== undefined) return;
        const value = await ask();
        latest = { value, earlier: latest.value, seconds: (performance.now() - answeredAt) / 1000 };
        answeredAt = performance.now();
      } catch (error) {
        latest = { value: latest.value, error: error as WeirError };
      } finally {
        if (!isOver) setPolled(latest);
        if (!isOver) timer = window.setTimeout(poll, POLL_MILLIS);
      }
    };
    setPolled(latest);
    void poll();
    return () => {
      isOver = true;
      clearTimeout(timer);
    };
  }, keys);
  return polled;
}

/** However fast the rows change, the page is drawn at most ten times a second. */
export function useLive(query: RemoteQuery): LiveRows | undefined {
  const [shown, setShown] = useState<{ live: LiveRows }>();
  useEffect(() => {
    const live = query.live({ events: EVENTS_HELD });
    let seen: readonly unknown[] = [];
    const timer = setInterval(() => {
      const now = [live.rows, live.state, live.time];
      if (now.some((part, index) => part !== seen[index])) setShown({ live });
      seen = now;
    }, REDRAW_MILLIS);
    return () => {
      clearInterval(timer);
      live.close();
    };
  }, [query]);
  return shown?.live;
}

/** The parts of the address after `#/`. */
export function useRoute(): string[] {
  const [hash, setHash] = useState(location.hash);
  useEffect(() => {
    const follow = (): void => setHash(location.hash);
    addEventListener('hashchange', follow);
    return () => removeEventListener('hashchange', follow);
  }, []);
  try {
    return hash.slice(2).split('/').map(decodeURIComponent);
  } catch {
    return [];
  }
}

export function linkTo(...parts: readonly string[]): string {
  return `#/${parts.map(encodeURIComponent).join('/')}`;
}
