-- What `weir demo` starts with. It then replays data/flights-20k.json into `flights`.

CREATE STREAM flights (date TIMESTAMP, delay INT, distance INT, origin TEXT, destination TEXT)
  ORDERED BY date;

CREATE TABLE airports (iata TEXT PRIMARY KEY, name TEXT, city TEXT, state TEXT)
  WITH (connector = 'file', path = 'data/airports.csv');

CREATE STREAM busiest AS
  SELECT origin, city, COUNT(*) AS flights, ROUND(AVG(delay), 1) AS mean_delay
  FROM flights WINDOW(RANGE 3 HOURS) JOIN airports ON origin = iata
  GROUP BY origin, city
  ORDER BY flights DESC, origin
  LIMIT 8;

CREATE STREAM very_late AS
  SELECT * FROM flights WHERE delay > 120;

CREATE STREAM connections AS
  SELECT a.origin, a.destination AS via, b.destination, a.delay AS first_delay, b.delay AS second_delay
  FROM flights WINDOW(RANGE 2 HOURS) a
  JOIN flights WINDOW(RANGE 2 HOURS) b ON a.destination = b.origin AND b.delay > a.delay;
