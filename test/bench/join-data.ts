/** Streams for joins, as files of JSON lines. Each row has its time `ts`, one millisecond after the last. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { seededRandom } from '../support/random.js';

/** Key n comes in proportion to 1 / n^exponent. */
export function zipf(keys, exponent) {
  let total = 0;
  const reached = Float64Array.from({ length: keys }, (_, key) => (total += (key + 1) ** -exponent));
  return (random) => {
    const wanted = (random(2 ** 30) / 2 ** 30) * total;
    let [low, high] = [0, keys - 1];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (reached[middle] <= wanted) low = middle + 1;
      else high = middle;
    }
    return low;
  };
}

export const uniform = (keys) => (random) => random(keys);

/** Dataset X of Vitorović (2023, §4.6): a fifth of the rows are dense, and give nearly all of a band join's output. */
export function datasetX(rows) {
  const [x, y] = [rows / 5, (4 * rows) / 5];
  return (random) => (random(5) === 0 ? random(Math.round(x / 6)) : 2 * y + random(4 * y));
}

/** `streams` gives each its `rows`, the milliseconds that they are spread `over`, and a generator for each BIGINT column. */
export function writeStreams(directory, streams) {
  const declarations = Object.entries(streams).map(([name, { rows, over = rows, ...columns }], index) => {
    const [random, generators] = [seededRandom(7919 * (index + 1)), Object.entries(columns)];
    const lines = Array.from({ length: rows }, (_, row) => {
      const fields = generators.map(([column, next]) => `,"${column}":${next(random, row)}`);
      return `{"ts":${Math.floor((row * over) / rows)}${fields.join('')}}\n`;
    });
    writeFileSync(join(directory, `${name}.json`), lines.join(''));
    const declared = ['ts', ...Object.keys(columns)].map((column) => `${column} BIGINT`).join(', ');
    return `CREATE STREAM ${name} (${declared}) ORDERED BY ts WITH (path = '${name}.json', lateness = '0');`;
  });
  return declarations.join('\n');
}
