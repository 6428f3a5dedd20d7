import { expect, test } from 'vitest';
import { recycle, wholeReplies } from '../../runtime/connectors/kafka/reply-socket.js';
import { seededRandom } from '../support/random.js';

function reply(length, fill) {
  const bytes = Buffer.alloc(4 + length, fill);
  bytes.writeInt32BE(length);
  return bytes;
}

/** As a socket does, in pieces of any size. */
function received(sent, random) {
  const given = [];
  const { buffer, callback } = wholeReplies((bytes) => given.push(bytes));
  const all = Buffer.concat(sent);
  for (let at = 0; at < all.length; ) {
    const count = all.copy(buffer(), 0, at, Math.min(all.length, at + 1 + random(random(2) ? 3 : 200_000)));
    at += count;
    callback(count);
  }
  return given;
}

const areEqual = (given, sent) => given.length === sent.length && given.every((each, at) => each.equals(sent[at]));
const SENT = [10, 0, 1, 300_000, 5, 2_000_000, 262_140, 400_000, 7].map((length, index) => reply(length, index + 1));

test.each([1, 2, 3])('replies come whole and stay intact, however they are cut (seed %i)', (seed) => {
  expect(areEqual(received(SENT, seededRandom(seed)), SENT)).toBe(true);
});

test('the memory of a reply that was recycled serves one later reply', () => {
  const [first] = received([SENT[3]], seededRandom(1));
  recycle(first);
  recycle(first);
  const later = received([SENT[5], SENT[7]], seededRandom(2));
  expect(later.map(({ buffer }) => buffer === first.buffer)).toEqual([true, false]);
  expect(areEqual(later, [SENT[5], SENT[7]])).toBe(true);
});

test.each([
  ['a huge reply', reply(10_000_000, 9)],
  ['another protocol', Buffer.from('HTTP/1.1 400 Bad Request')],
  ['a negative size', Buffer.from([255, 0, 0, 0, 1])],
])('%s passes as it comes, and nothing is lost', (_, odd) => {
  const sent = [SENT[0], odd, SENT[3]];
  expect(Buffer.concat(received(sent, seededRandom(1))).equals(Buffer.concat(sent))).toBe(true);
});
