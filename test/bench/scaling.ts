/** Weir against itself, and against a bare loop. */
import { join } from 'node:path';
import { runProgram } from '../support/tools.js';
import { nexmarkInput, readingsInput } from './inputs.js';
import { NEXMARK } from './nexmark-queries.js';
import { medianRun, megabytes, printHeader, printRow } from './report.js';
import { sliding } from './suites.js';
import { timeWeir } from './weir.js';

const FILTER_AND_PROJECT = 'SELECT auction, bidder, 2 * price AS doubled FROM bid WHERE price > 1000000';

export async function measureScaling({ events, runs, cores }) {
  const seconds = (result) => medianRun(result).seconds;
  const printPair = (name, first, second, format) =>
    printRow(name, format(first), format(second), (first / second).toFixed(2));
  const inSeconds = (value) => `${value.toFixed(2)} s`;
  printHeader(`Scaling: median of ${runs}.`, 'First against second', 'First', 'Second', 'Ratio');

  const auctions = await nexmarkInput(events);
  const loop = [join(import.meta.dirname, 'parse-loop.js'), join(auctions.directory, 'bid.json'), runs];
  printPair(
    '`JSON.parse` alone, against filter and project on one worker',
    seconds(JSON.parse(runProgram(process.execPath, loop))),
    seconds(timeWeir(FILTER_AND_PROJECT, auctions, { runs, workers: 1 })),
    inSeconds,
  );

  const readings = await readingsInput(events);
  const stateful = [
    ['q4', NEXMARK.q4, auctions],
    ['q16', NEXMARK.q16, auctions],
    ['sliding hour', sliding('1 HOUR'), readings],
  ];
  for (const [name, sql, input] of stateful) {
    const [one, two] = [1, 2].map((workers) => seconds(timeWeir(sql, input, { runs, workers })));
    printPair(`One worker against two, ${name}`, one, two, inSeconds);
  }

  const slide = (range, input) => {
    const result = timeWeir(sliding(range), input, { runs, workers: cores });
    return { perRow: (1e9 * seconds(result)) / input.events, ...medianRun(result), ...result };
  };
  const base = slide('6 MINUTES', readings);
  const pairs = [
    ['Ten times the input', base, slide('6 MINUTES', await readingsInput(events / 10))],
    ['Ten times the window', slide('1 HOUR', readings), base],
  ];
  for (const [name, larger, smaller] of pairs) {
    printPair(`${name}: time for a row`, larger.perRow, smaller.perRow, (value) => `${value.toFixed(0)} ns`);
    printPair(`${name}: state`, larger.stateBytes, smaller.stateBytes, (value) => `${megabytes(value)} MB`);
    printPair(`${name}: peak memory`, larger.peakBytes, smaller.peakBytes, (value) => `${megabytes(value)} MB`);
  }
}
