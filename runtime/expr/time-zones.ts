/** Time zones, from the database that comes with Node. */
import { fail, quoted } from '../values/row-error.js';
import { checkTime, DAY, floorTo } from '../values/timestamps.js';

const MOST_REMEMBERED = 1000;

class Zone {
  private readonly format: Intl.DateTimeFormat;
  /** Asking takes microseconds, so the offset of each day without a clock change is kept. */
  private readonly days = new Map<number, number | undefined>();

  constructor(name: string) {
    try {
      this.format = new Intl.DateTimeFormat('en-US', { timeZone: name, timeZoneName: 'longOffset' });
    } catch {
      this.format = fail(`${quoted(name)} is not a time zone; use a name like 'Europe/Paris' or 'UTC'`);
    }
  }

  offsetAt(time: number): number {
    const day = floorTo(time, DAY);
    if (!this.days.has(day)) {
      if (this.days.size === MOST_REMEMBERED) this.days.clear();
      const offset = this.ask(day);
      this.days.set(day, offset === this.ask(day + DAY - 1) ? offset : undefined);
    }
    return this.days.get(day) ?? this.ask(time);
  }

  private ask(time: number): number {
    const [, sign, hours = 0, minutes = 0, seconds = 0] =
      /GMT([+-])(\d+):(\d+)(?::(\d+))?/.exec(this.format.format(checkTime(time))) ?? [];
    return (sign === '-' ? -1000 : 1000) * (Number(hours) * 3600 + Number(minutes) * 60 + Number(seconds));
  }
}

const zones = new Map<string, Zone>();

function zoneNamed(name: string): Zone {
  if (zones.size === MOST_REMEMBERED) zones.clear();
  const zone = zones.get(name) ?? new Zone(name);
  zones.set(name, zone);
  return zone;
}

/** What a clock in the zone shows at an instant. */
export function toLocalTime(name: string, time: number): number {
  return checkTime(time + zoneNamed(name).offsetAt(time));
}

/** As in PostgreSQL, a local time that a clock change repeats is the later one, and one that it skips keeps the old offset. */
export function toUtc(name: string, local: number): number {
  const zone = zoneNamed(name);
  const after = zone.offsetAt(local + DAY);
  return checkTime(local - (zone.offsetAt(local - after) === after ? after : zone.offsetAt(local - DAY)));
}

/** The first instant at which a clock in the zone shows `local` or later. */
export function firstInstantOf(name: string, local: number): number {
  const zone = zoneNamed(name);
  let [low, high] = [local - zone.offsetAt(local - DAY), local - zone.offsetAt(local + DAY)].sort((a, b) => a - b);
  if (low + zone.offsetAt(low) >= local) return low;
  while (high - low > 1) {
    const middle = Math.floor((low + high) / 2);
    if (middle + zone.offsetAt(middle) >= local) high = middle;
    else low = middle;
  }
  return high;
}
