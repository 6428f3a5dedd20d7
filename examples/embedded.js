// Weir inside a program, with no server: finds users with three failed logins within a minute.
//   node examples/embedded.js
import { count, stream, Weir } from 'weir-sql';

const weir = await Weir.open();
await weir.sql('CREATE STREAM logins (at TIMESTAMP, name TEXT, ok BOOLEAN) ORDERED BY at');

const suspects = await weir.query(
  stream('logins')
    .window({ range: '1 minute' })
    .where((login) => login.ok.not())
    .groupBy(
      (login) => ({ name: login.name }),
      () => ({ failures: count() }),
    )
    .having((user) => user.failures.ge(3)),
);

await weir.insert('logins', [
  { at: '2025-01-01T09:00:00Z', name: 'ann', ok: false },
  { at: '2025-01-01T09:00:10Z', name: 'bob', ok: false },
  { at: '2025-01-01T09:00:20Z', name: 'ann', ok: false },
  { at: '2025-01-01T09:00:30Z', name: 'ann', ok: false },
  { at: '2025-01-01T09:02:00Z', name: 'bob', ok: true },
]);

for await (const { time, diff, row } of suspects) {
  console.log(new Date(time).toISOString(), row.name, diff > 0 ? `has failed ${row.failures} times` : 'is clear again');
  if (diff < 0) break;
}
await weir.close();
