-- Trips of three flights within a day, with 45 minutes to 4 hours on the ground between them.
--   weir run examples/three-legs.sql

CREATE STREAM flights (date TIMESTAMP, delay INT, distance INT, origin TEXT, destination TEXT)
  ORDERED BY date
  WITH (connector = 'file', path = 'data/flights-20k.json');

-- The data has no landing times, so they are reckoned at 8 miles a minute.
CREATE VIEW legs AS
SELECT origin, destination, date AS leaves, date + (distance / 8) * INTERVAL '1' MINUTE AS lands FROM flights;

CREATE VIEW trips AS
SELECT a.origin, b.origin AS first_stop, c.origin AS second_stop, c.destination, a.leaves, c.lands
FROM legs WINDOW(RANGE 1 DAY) a
JOIN legs WINDOW(RANGE 1 DAY) b
  ON b.origin = a.destination AND b.leaves BETWEEN a.lands + INTERVAL '45' MINUTE AND a.lands + INTERVAL '4' HOUR
JOIN legs WINDOW(RANGE 1 DAY) c
  ON c.origin = b.destination AND c.leaves BETWEEN b.lands + INTERVAL '45' MINUTE AND b.lands + INTERVAL '4' HOUR
WHERE c.destination <> a.origin;

-- Each trip once, as its last flight leaves.
SELECT * FROM ISTREAM(SELECT * FROM trips);
