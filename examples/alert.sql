-- Tells a Kafka topic, once, each time that an airport comes to have three very late flights within three hours.
-- After `node examples/produce-flights.js`:
--   weir serve examples/alert.sql --brokers localhost:9092

CREATE STREAM flights ORDERED BY date WITH (topic = 'flights');

CREATE STREAM troubled AS
  ISTREAM(SELECT origin FROM flights WINDOW(RANGE 3 HOURS) WHERE delay > 60 GROUP BY origin HAVING COUNT(*) >= 3);

CREATE SINK alerts FROM troubled WITH (topic = 'flight-alerts', key = 'origin');
