/** The Nexmark queries, numbered as in the nexmark/nexmark project. q10 writes files, and is left out. */

const TEN_SECONDS = "INTERVAL '10' SECOND";
const tumble = (stream) => `TABLE(TUMBLE(TABLE ${stream}, DESCRIPTOR(dateTime), ${TEN_SECONDS}))`;
const HOPPING = `TABLE(HOP(TABLE bid, DESCRIPTOR(dateTime), INTERVAL '2' SECOND, ${TEN_SECONDS}))`;
const BIDS_PER_HOP = `SELECT auction, COUNT(*) AS num, window_start, window_end FROM ${HOPPING} h GROUP BY auction, window_start, window_end`;
const DURING_AUCTION = 'a.id = b.auction AND b.dateTime BETWEEN a.dateTime AND a.expires';
const WINNERS = `SELECT * FROM (
  SELECT a.*, b.auction, b.bidder, b.price, b.dateTime AS bid_time, b.extra AS bid_extra,
    ROW_NUMBER() OVER (PARTITION BY a.id ORDER BY b.price DESC, b.dateTime) AS place
  FROM auction a, bid b WHERE ${DURING_AUCTION}) ranked WHERE place <= 1`;
const BID = 'auction, bidder, price, channel, url, dateTime, extra';
const AUCTION = 'id, itemName, description, initialBid, reserve, dateTime, expires, seller, category, extra';
const DAY = "TO_CHAR(dateTime, 'YYYY-MM-DD')";
const BANDS = ['price < 10000', 'price >= 10000 AND price < 1000000', 'price >= 1000000'];
const inBands = (name, count) =>
  [
    `${count} AS ${name}`,
    ...BANDS.map((band, index) => `${count} FILTER (WHERE ${band}) AS ${name}_${index + 1}`),
  ].join(', ');
const DAILY_COUNTS = [
  inBands('bids', 'COUNT(*)'),
  inBands('bidders', 'COUNT(DISTINCT bidder)'),
  inBands('auctions', 'COUNT(DISTINCT auction)'),
].join(', ');
const KNOWN_CHANNELS = ['apple', 'google', 'facebook', 'baidu'];
const CHANNEL_ID = "REGEXP_EXTRACT(url, '(&|^)channel_id=([^&]*)', 2)";

export const NEXMARK = {
  q0: 'SELECT auction, bidder, price, dateTime, extra FROM bid',
  q1: 'SELECT auction, bidder, 0.908 * price AS price, dateTime, extra FROM bid',
  q2: 'SELECT auction, price FROM bid WHERE MOD(auction, 123) = 0',
  q3: `SELECT p.name, p.city, p.state, a.id FROM auction a JOIN person p ON a.seller = p.id
    WHERE a.category = 10 AND p.state IN ('OR', 'ID', 'CA')`,
  q4: `SELECT category, AVG(CAST(best AS DOUBLE)) AS mean FROM (
    SELECT a.category, MAX(b.price) AS best FROM auction a, bid b WHERE ${DURING_AUCTION} GROUP BY a.id, a.category) closing
    GROUP BY category`,
  q5: `SELECT counts.auction, counts.num FROM (${BIDS_PER_HOP}) counts
    JOIN (SELECT MAX(num) AS most, window_start, window_end FROM (${BIDS_PER_HOP}) again GROUP BY window_start, window_end) best
    ON counts.window_start = best.window_start AND counts.window_end = best.window_end AND counts.num >= best.most`,
  q6: `SELECT seller, AVG(price) AS mean FROM (
    SELECT seller, price, ROW_NUMBER() OVER (PARTITION BY seller ORDER BY expires DESC, id) AS age FROM (${WINNERS}) winners) sales
    WHERE age <= 10 GROUP BY seller`,
  q7: `SELECT b.auction, b.price, b.bidder, b.dateTime, b.extra FROM bid b
    JOIN (SELECT MAX(price) AS best, window_end AS closed FROM ${tumble('bid')} t GROUP BY window_start, window_end) m ON b.price = m.best
    WHERE b.dateTime >= m.closed - ${TEN_SECONDS} AND b.dateTime < m.closed`,
  q8: `SELECT p.id, p.name, p.window_start AS opened
    FROM (SELECT id, name, window_start, window_end FROM ${tumble('person')} t GROUP BY id, name, window_start, window_end) p
    JOIN (SELECT seller, window_start, window_end FROM ${tumble('auction')} t GROUP BY seller, window_start, window_end) a
    ON p.id = a.seller AND p.window_start = a.window_start AND p.window_end = a.window_end`,
  q9: `SELECT ${AUCTION}, auction, bidder, price, bid_time, bid_extra FROM (${WINNERS}) winners`,
  q11: `SELECT bidder, COUNT(*) AS bids, window_start, window_end
    FROM TABLE(SESSION(TABLE bid PARTITION BY bidder, DESCRIPTOR(dateTime), ${TEN_SECONDS})) s GROUP BY bidder, window_start, window_end`,
  q12: `SELECT bidder, COUNT(*) AS bids, window_start, window_end FROM ${tumble('bid')} t GROUP BY bidder, window_start, window_end`,
  q13: 'SELECT b.auction, b.bidder, b.price, b.dateTime, s.label FROM bid b JOIN side s ON MOD(b.auction, 10000) = s.slot',
  q14: `SELECT auction, bidder, 0.908 * price AS price,
    CASE WHEN EXTRACT(HOUR FROM dateTime) BETWEEN 8 AND 18 THEN 'day' WHEN EXTRACT(HOUR FROM dateTime) NOT BETWEEN 7 AND 19 THEN 'night' ELSE 'twilight' END AS daylight,
    dateTime, extra, count_char(extra, 'c') AS cs FROM bid WHERE 0.908 * price > 1000000 AND 0.908 * price < 50000000`,
  q15: `SELECT ${DAY} AS bid_day, ${DAILY_COUNTS} FROM bid GROUP BY ${DAY}`,
  q16: `SELECT channel, ${DAY} AS bid_day, MAX(TO_CHAR(dateTime, 'HH24:MI')) AS latest, ${DAILY_COUNTS} FROM bid GROUP BY channel, ${DAY}`,
  q17: `SELECT auction, ${DAY} AS bid_day, ${inBands('bids', 'COUNT(*)')}, MIN(price) AS least_price, MAX(price) AS greatest_price,
    AVG(CAST(price AS DOUBLE)) AS mean, SUM(price) AS total FROM bid GROUP BY auction, ${DAY}`,
  q18: `SELECT ${BID} FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY bidder, auction ORDER BY dateTime DESC) AS place FROM bid) ranked WHERE place <= 1`,
  q19: `SELECT ${BID}, place FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY auction ORDER BY price DESC, dateTime) AS place FROM bid) ranked WHERE place <= 10`,
  q20: `SELECT b.auction, b.bidder, b.price, b.channel, b.url, b.dateTime AS bid_time, b.extra AS bid_extra, a.itemName, a.description,
    a.initialBid, a.reserve, a.dateTime, a.expires, a.seller, a.category, a.extra FROM bid b JOIN auction a ON b.auction = a.id WHERE a.category = 10`,
  q21: `SELECT auction, bidder, price, channel,
    CASE ${KNOWN_CHANNELS.map((name, id) => `WHEN LOWER(channel) = '${name}' THEN '${id}'`).join(' ')} ELSE ${CHANNEL_ID} END AS channel_id
    FROM bid WHERE LOWER(channel) IN ('${KNOWN_CHANNELS.join("', '")}') OR ${CHANNEL_ID} IS NOT NULL`,
  q22: `SELECT auction, bidder, price, channel, ${[4, 5, 6].map((part) => `SPLIT_PART(url, '/', ${part}) AS directory_${part - 3}`).join(', ')} FROM bid`,
};
