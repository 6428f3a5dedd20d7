-- The number of flights and their mean delay at each airport, over the last three hours.
--   weir run examples/delays.sql --at 2001-02-14T18:00

CREATE STREAM flights (date TIMESTAMP, delay INT, distance INT, origin TEXT, destination TEXT)
  ORDERED BY date
  WITH (connector = 'file', path = 'data/flights-20k.json');

CREATE TABLE airports (iata TEXT PRIMARY KEY, name TEXT, city TEXT)
  WITH (connector = 'file', path = 'data/airports.csv');

SELECT origin, city, COUNT(*) AS n, AVG(delay) AS mean
FROM flights WINDOW(RANGE 3 HOURS) JOIN airports ON origin = iata
GROUP BY origin, city;
