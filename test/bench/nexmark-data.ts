/** An online auction, after Tucker and others' NEXMark: 2% people, 6% auctions and 92% bids, as JSON lines. */
import { closeSync, openSync, writeFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { seededRandom } from '../support/random.js';

const START = Date.UTC(2025, 0, 1, 6, 59, 30);
const STATES = ['AZ', 'CA', 'ID', 'OR', 'WA', 'WY'];
const CITIES = [
  'Phoenix',
  'Los Angeles',
  'San Francisco',
  'Boise',
  'Portland',
  'Bend',
  'Redmond',
  'Seattle',
  'Kent',
  'Cheyenne',
];
const FIRST_NAMES = ['Ada', 'Ben', 'Cleo', 'Dan', 'Eva', 'Finn', 'Gita', 'Hugo', 'Ines', 'Jon', 'Kate'];
const LAST_NAMES = ['Abbot', 'Baker', 'Costa', 'Diaz', 'Evans', 'Frost', 'Gupta', 'Hale', 'Ito'];
const CHANNELS = ['Google', 'Facebook', 'Baidu', 'Apple'];
const ACTIVE = { auctions: 100, people: 1000 };

export const NEXMARK_COLUMNS = {
  person:
    'id BIGINT, name TEXT, emailAddress TEXT, creditCard TEXT, city TEXT, state TEXT, dateTime TIMESTAMP, extra TEXT',
  auction:
    'id BIGINT, itemName TEXT, description TEXT, initialBid BIGINT, reserve BIGINT, dateTime TIMESTAMP, expires TIMESTAMP, seller BIGINT, category BIGINT, extra TEXT',
  bid: 'auction BIGINT, bidder BIGINT, price BIGINT, channel TEXT, url TEXT, dateTime TIMESTAMP, extra TEXT',
};

export const stamp = (millis) => new Date(millis).toISOString().slice(0, 23).replace('T', ' ');

/** Writes person.json, auction.json, bid.json and side.json. */
export function writeNexmark(directory, events, eventsPerSecond = 100_000) {
  const random = seededRandom(7);
  const pick = (items) => items[random(items.length)];
  const letters = Array.from({ length: 1 << 16 }, () => String.fromCharCode(97 + random(26))).join('');
  const text = (length) => letters.substr(random(letters.length - length), length);
  const about = (mean) => text(Math.round(mean * 0.8) + random(Math.round(mean * 0.4) + 1));
  const price = () => Math.round(100 * 10 ** (random(6_000_000) / 1e6));
  const url = () =>
    `https://www.nexmark.com/${text(3 + random(3))}/${text(3 + random(3))}/${text(3 + random(3))}/item.htm?query=1`;
  const known = CHANNELS.map((channel) => ({ channel, url: url() }));
  const others = Array.from({ length: 10_000 }, (_, index) => ({
    channel: `channel-${index}`,
    url: url() + (index % 10 === 0 ? '' : `&channel_id=${index * 7919}`),
  }));

  const files = Object.fromEntries(
    Object.keys(NEXMARK_COLUMNS).map((name) => [
      name,
      { handle: openSync(join(directory, `${name}.json`), 'w'), lines: [] },
    ]),
  );
  const flush = (file) => writeSync(file.handle, file.lines.splice(0).join(''));
  const emit = (name, row) => files[name].lines.push(`${JSON.stringify(row)}\n`) >= 10_000 && flush(files[name]);
  let [people, auctions] = [0, 0];
  const recent = (count, active) => 1000 + count - 1 - random(Math.min(count, active));
  const hot = (count) => 1000 + Math.floor((count - 1) / 100) * 100;
  const person = () => (random(4) > 0 ? hot(people) : recent(people, ACTIVE.people));

  for (let event = 0; event < events; event++) {
    const millis = START + Math.floor((1000 * event) / eventsPerSecond);
    const dateTime = stamp(millis);
    if (event % 50 === 0) {
      const creditCard = Array.from({ length: 4 }, () => 1000 + random(9000)).join(' ');
      const name = `${pick(FIRST_NAMES)} ${pick(LAST_NAMES)}`;
      emit('person', {
        id: 1000 + people++,
        name,
        emailAddress: `${text(7)}@${text(5)}.com`,
        creditCard,
        city: pick(CITIES),
        state: pick(STATES),
        dateTime,
        extra: about(130),
      });
    } else if (event % 50 <= 3) {
      // It stays open for about as long as the next hundred auctions take to come.
      const expires = stamp(millis + 1 + random(Math.ceil((2000 * ACTIVE.auctions) / (0.06 * eventsPerSecond))));
      const initialBid = price();
      const item = {
        id: 1000 + auctions++,
        itemName: about(12),
        description: about(50),
        initialBid,
        reserve: initialBid + price(),
      };
      emit('auction', { ...item, dateTime, expires, seller: person(), category: 10 + random(5), extra: about(390) });
    } else {
      const auction = random(2) === 0 ? hot(auctions) : recent(auctions, ACTIVE.auctions);
      emit('bid', {
        auction,
        bidder: person(),
        price: price(),
        ...pick(random(2) === 0 ? known : others),
        dateTime,
        extra: about(68),
      });
    }
  }
  for (const file of Object.values(files)) {
    flush(file);
    closeSync(file.handle);
  }
  writeFileSync(
    join(directory, 'side.json'),
    Array.from({ length: 10_000 }, (_, slot) => `${JSON.stringify({ slot, label: text(8) })}\n`).join(''),
  );
}

export function nexmarkSources() {
  const streams = Object.entries(NEXMARK_COLUMNS).map(
    ([name, columns]) =>
      `CREATE STREAM ${name} (${columns}) ORDERED BY dateTime WITH (path = '${name}.json', lateness = '4 seconds');`,
  );
  return `${streams.join('\n')}\nCREATE TABLE side (slot BIGINT, label TEXT) WITH (connector = 'file', path = 'side.json');`;
}
