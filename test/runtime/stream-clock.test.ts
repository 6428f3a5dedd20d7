import { expect, test } from 'vitest';
import { StreamClock } from '../../runtime/time/stream-clock.js';

const NOW = 1_700_000_000_000;

function clockWith(partitions, lateness = 0) {
  const clock = new StreamClock({ lateness, idleTimeout: 1000 });
  for (let partition = 0; partition < partitions; partition++) clock.addPartition(partition, NOW);
  return {
    send: (partition, times, after) => [...clock.stamp(partition, Float64Array.from(times), times.length, NOW + after)],
    /** Polls these partitions, and finds nothing more. */
    watermark(after, drained = [...Array(partitions).keys()]) {
      for (const partition of drained) clock.drained(partition, NOW + after);
      return clock.progress(NOW + after).watermark;
    },
  };
}

test('a stream promises the least of its partitions, each less the lateness', () => {
  const clock = clockWith(2, 5);
  expect(clock.send(0, [100, 97, 90], 0)).toEqual([100, 97, 95]);
  expect(clock.watermark(0)).toBe(-Infinity);
  expect(clock.send(1, [50], 10)).toEqual([50]);
  expect(clock.watermark(10)).toBe(45);
});

test('a partition stops holding the others back only once it is read to its end and silent', () => {
  const clock = clockWith(2);
  clock.send(0, [10], 0);
  clock.send(1, [500], 4900);
  expect(clock.watermark(5000, [1])).toBe(10);
  expect(clock.watermark(5000, [0, 1])).toBe(500);
  expect(clock.send(0, [20], 5100)).toEqual([500]);
});

test('a silent replay moves just past its last row, and stays', () => {
  const clock = clockWith(1, 30);
  clock.send(0, [100], 0);
  expect([999, 1000, 1e9].map((after) => clock.watermark(after))).toEqual([70, 101, 101]);
  expect(clock.send(0, [100], 2e9)).toEqual([101]);
  expect(clock.watermark(3e9)).toBe(102);
});

test('a silent live stream keeps pace with the wall clock', () => {
  const clock = clockWith(1);
  clock.send(0, [NOW], 0);
  expect([500, 1000, 6000].map((after) => clock.watermark(after) - NOW)).toEqual([0, 1, 5001]);
});

test('when a silent stream wakes, a burst spread over its partitions is not late', () => {
  const clock = clockWith(2);
  clock.send(0, [10], 0);
  expect(clock.watermark(2000)).toBe(11);
  clock.send(0, [900], 3000);
  expect(clock.watermark(3500)).toBe(11);
  expect(clock.send(1, [20], 3900)).toEqual([20]);
});
