-- Estimates that narrow to the exact answer, while the files are read in random order.
--   weir run examples/online.sql

CREATE TABLE flights (delay INT, origin TEXT) WITH (path = 'data/flights-20k.json');
CREATE TABLE airports (iata TEXT PRIMARY KEY, state TEXT) WITH (path = 'data/airports.csv');

SELECT ONLINE COUNT(*) AS flights, SUM(delay) AS minutes
FROM flights JOIN airports ON origin = iata
WHERE state = 'CA';
