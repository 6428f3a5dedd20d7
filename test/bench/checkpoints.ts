/** What checkpoints cost. The runs last seconds, so the interval is a tenth of the default. */
import { nexmarkInput } from './inputs.js';
import { NEXMARK } from './nexmark-queries.js';
import { geometricMean, medianRun, megabytes, printHeader, printRow } from './report.js';
import { timeServed } from './weir.js';

const [NEVER, OFTEN] = [12 * 3_600_000, 1000];

export async function measureCheckpoints({ events, runs, cores, only }) {
  const input = await nexmarkInput(events);
  const percent = (share) => `${(100 * (1 - share)).toFixed(0)}%`;
  printHeader(
    `Checkpoints: ${events.toLocaleString('en-US')} events, median of ${runs}.`,
    ...['Query', 'Without, thousand events/s', 'With', 'Checkpoints', 'Largest, MB', 'Cost'],
  );
  const shares = [];
  for (const [name, sql] of Object.entries(NEXMARK)) {
    if (only && !only.includes(name)) continue;
    const [bare, saved] = timeServed(sql, input, { runs, workers: cores, intervals: [NEVER, OFTEN] }).map(medianRun);
    shares.push(bare.seconds / saved.seconds);
    const rates = [bare, saved].map(({ seconds }) => (events / seconds / 1000).toFixed(0));
    printRow(name, ...rates, saved.checkpoints, megabytes(saved.bytes), percent(shares.at(-1)));
  }
  console.log(`\nCost by the geometric mean: ${percent(geometricMean(shares))}.`);
}
