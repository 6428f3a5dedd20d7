import { expect, test } from 'vitest';
import { newColumn } from '../../runtime/batch/column.js';
import { rowNumbers, sorting } from '../../runtime/batch/sorting.js';
import { seededRandom } from '../support/random.js';

const oneOf = (random, values) => values[random(values.length)];
const NUMBERS = [
  () => 7,
  (random) => random(3),
  (random) => random(2000) - 1000,
  (random) => 1.7e12 + random(2 ** 30),
  (random) => 2 ** 53 - 1 - random(4),
  (random) => (random(2) ? 1 : -1) * (2 ** 53 - 1 - random(4)),
  (random) => random(1000) / 7,
  (random) => 10 ** (random(600) - 300),
  (random) => oneOf(random, [0, -0, 5e-324, 1e-323]),
  (random) => oneOf(random, [1.7e308, -1.7e308, 1]),
  (random) => (random(20) ? random(50) : Number.NaN),
  (random) => (random(20) ? random(50) : 2n ** 60n + BigInt(random(3))),
];
const text = (random) => oneOf(random, ['a', 'ab', 'b', '', null]);

function compareValues(a, b, { descending, nullsFirst }) {
  const [aIsNull, bIsNull] = [a, b].map((value) => value === null || Number.isNaN(value));
  if (aIsNull || bIsNull) return (bIsNull - aIsNull) * (nullsFirst ? 1 : -1);
  return ((a > b) - (a < b)) * (descending ? -1 : 1);
}

test('rows of any values are sorted stably, and equal ones are never missed', () => {
  for (let seed = 0; seed < 500; seed++) {
    const random = seededRandom(seed);
    const size = 3 + random(oneOf(random, [30, 30, 300, 300, 300, 6000]));
    const makers = Array.from({ length: 1 + random(4) }, () => (random(6) ? oneOf(random, NUMBERS) : text));
    const layout = makers.map((make) => (make === text ? 'text' : 'number'));
    const values = makers.map((make) => Array.from({ length: size }, () => make(random)));
    const columns = layout.map((storage) => newColumn(storage, size));
    for (const [at, column] of columns.entries())
      for (const [row, value] of values[at].entries()) column.set(row, value);
    const orderBy = layout.map((_, column) => ({ column, descending: random(3) === 0, nullsFirst: random(3) === 0 }));
    const compare = (i, j) =>
      orderBy.reduce((order, key) => order || compareValues(values[key.column][i], values[key.column][j], key), 0);

    const rows = rowNumbers(size);
    const wanted = [...rows.subarray(1, -1)].sort(compare);
    const mayHaveEquals = sorting(layout, orderBy)(columns).sort(rows, 1, size - 1);
    expect(rows.join(), `seed ${seed}`).toBe([0, ...wanted, size - 1].join());
    const hasEquals = wanted.some((row, at) => at > 0 && compare(wanted[at - 1], row) === 0);
    expect(mayHaveEquals || !hasEquals, `seed ${seed}`).toBe(true);
  }
});
