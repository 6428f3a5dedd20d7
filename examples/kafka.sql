-- The flights from Kafka, after `node examples/produce-flights.js`:
--   weir serve examples/kafka.sql --brokers localhost:9092

CREATE STREAM flights (date TIMESTAMP, delay INT, distance INT, origin TEXT, destination TEXT)
  ORDERED BY date
  WITH (connector = 'kafka', topic = 'flights', format = 'json');

CREATE TABLE airports (iata TEXT PRIMARY KEY, name TEXT, city TEXT)
  WITH (connector = 'file', path = 'data/airports.csv');

CREATE STREAM delays AS
  SELECT origin, city, COUNT(*) AS n, AVG(delay) AS mean
  FROM flights WINDOW(RANGE 3 HOURS) JOIN airports ON origin = iata
  GROUP BY origin, city;
