import type { StreamInfo } from '../../client/types.js';

export interface Example {
  readonly title: string;
  readonly sql: string;
}

const FLIGHTS: readonly Example[] = [
  {
    title: 'Busiest airports, last 3 hours',
    sql: `SELECT city, COUNT(*) AS flights, ROUND(AVG(delay), 1) AS mean_delay
FROM flights WINDOW(RANGE 3 HOURS)
JOIN airports ON origin = iata
GROUP BY city
ORDER BY flights DESC, city
LIMIT 12`,
  },
  {
    title: 'Flights that are very late',
    sql: 'SELECT date, origin, destination, delay\nFROM flights\nWHERE delay > 60',
  },
  {
    title: 'Flights in each hour',
    sql: `SELECT window_start, COUNT(*) AS flights
FROM TUMBLE(flights, date, INTERVAL '1' HOUR)
GROUP BY window_start`,
  },
  {
    title: 'Connections that get later',
    sql: `SELECT a.origin, a.destination AS via, b.destination, b.delay - a.delay AS minutes_lost
FROM flights WINDOW(RANGE 6 HOURS) a
JOIN flights WINDOW(RANGE 6 HOURS) b ON a.destination = b.origin AND b.delay > a.delay`,
  },
];

const OWN_STREAM: Example = {
  title: 'Make a stream of your own',
  sql: `CREATE STREAM IF NOT EXISTS clicks (url TEXT);
INSERT INTO clicks VALUES ('/home'), ('/cart'), ('/home');

-- Run it again to add more. Each click leaves the window after 30 seconds.
SELECT url, COUNT(*) AS clicks FROM clicks WINDOW(RANGE 30 SECONDS) GROUP BY url`,
};

export function nameInSql(name: string): string {
  return /^[a-z_]\w*$/i.test(name) ? name : `"${name.replaceAll('"', '""')}"`;
}

/** Only those that can run on this server. */
export function examplesFor(streams: readonly StreamInfo[]): Example[] {
  const has = (name: string, ...wanted: string[]): boolean =>
    streams.some(
      (each) => each.name === name && wanted.every((column) => each.columns.some((own) => own.name === column)),
    );
  if (has('flights', 'date', 'delay', 'origin', 'destination') && has('airports', 'iata', 'city'))
    return [...FLIGHTS, OWN_STREAM];
  const own = streams.filter(({ kind, connector }) => kind === 'stream' && connector !== 'query').slice(0, 3);
  return [
    OWN_STREAM,
    ...own.map(({ name }) => ({
      title: `Count ${name}, last 5 minutes`,
      sql: `SELECT COUNT(*) AS events FROM ${nameInSql(name)} WINDOW(RANGE 5 MINUTES)`,
    })),
  ];
}
