-- Pairs of flights within two hours, where one leaves from the other's destination and is more delayed.
--   weir run examples/connections.sql --at 2001-02-14T18:00

CREATE STREAM flights (date TIMESTAMP, delay INT, distance INT, origin TEXT, destination TEXT)
  ORDERED BY date
  WITH (connector = 'file', path = 'data/flights-20k.json');

SELECT a.origin, a.destination AS via, b.destination, a.delay AS first_delay, b.delay AS second_delay
FROM flights WINDOW(RANGE 2 HOURS) a
JOIN flights WINDOW(RANGE 2 HOURS) b ON a.destination = b.origin AND b.delay > a.delay;
