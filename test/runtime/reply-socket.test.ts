import { expect, test } from 'vitest';
import { recycle, wholeReplies } from '../../runtime/connectors/kafka/protocol/reply-socket.js';
import { seededRandom } from '../support/random.js';

function framed(reply) {
  const size = Buffer.alloc(4);
  size.writeInt32BE(reply.length);
  return Buffer.concat([size, reply]);
}

/** As a socket does, in pieces of any size. */
function received(sent, random) {
  const given = [];
  const listener = {
    heard: () => undefined,
    reply: (bytes) => given.push(bytes),
    foreign: () => given.push('foreign'),
  };
  const { buffer, callback } = wholeReplies(listener);
  const all = Buffer.concat(sent);
  for (let at = 0; at < all.length; ) {
    const count = all.copy(buffer(), 0, at, Math.min(all.length, at + 1 + random(random(2) ? 3 : 200_000)));
    at += count;
    if (!callback(count)) break;
  }
  return given;
}

const areEqual = (given, sent) => given.length === sent.length && given.every((each, at) => each.equals(sent[at]));
const SENT = [10, 4, 5, 300_000, 5, 2_000_000, 262_144, 400_000, 10_000_000, 7].map((length, index) =>
  Buffer.alloc(length, index + 1),
);

test.each([1, 2, 3])('replies come whole and stay intact, however they are cut (seed %i)', (seed) => {
  expect(areEqual(received(SENT.map(framed), seededRandom(seed)), SENT)).toBe(true);
});

test('the memory of a reply that was recycled serves one later reply', () => {
  const [first] = received([framed(SENT[3])], seededRandom(1));
  recycle(first);
  recycle(first);
  const later = received([SENT[5], SENT[7]].map(framed), seededRandom(2));
  expect(later.map(({ buffer }) => buffer === first.buffer)).toEqual([true, false]);
  expect(areEqual(later, [SENT[5], SENT[7]])).toBe(true);
});

test.each([
  ['HTTP', Buffer.from('HTTP/1.1 400 Bad Request')],
  ['a TLS alert', Buffer.from([21, 3, 3, 0, 2, 2, 80])],
  ['a negative size', Buffer.from([255, 0, 0, 0, 1])],
])('%s is not taken for a reply', (_, odd) => {
  expect(received([framed(SENT[0]), odd, framed(SENT[3])], seededRandom(1))).toEqual([SENT[0], 'foreign']);
});
