export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];
export const medianRun = ({ runs }) => runs.toSorted((a, b) => a.seconds - b.seconds)[runs.length >> 1];
export const geometricMean = (values) =>
  Math.exp(values.reduce((sum, value) => sum + Math.log(value), 0) / values.length);
export const megabytes = (bytes) => (bytes / 2 ** 20).toFixed(0);

export const printRow = (...cells) => console.log(`| ${cells.join(' | ')} |`);

export function printHeader(title, ...names) {
  console.log(`\n${title}\n`);
  printRow(...names);
  printRow(...names.map((_, index) => (index === 0 ? '---' : '--:')));
}

export const speedHeadings = (engine) => [`${engine}, thousand events/s`, 'CPU s', 'Peak MB'];

export function speedCells(result, events) {
  const { seconds, cpuSeconds } = medianRun(result);
  return [(events / seconds / 1000).toFixed(0), cpuSeconds.toFixed(1), megabytes(result.peakBytes)];
}

export function printRatios(ratios, memoryShares) {
  if (ratios.length === 0) return;
  console.log(
    `\nGeometric mean of the ratios: ${geometricMean(ratios).toFixed(2)}. Least: ${Math.min(...ratios).toFixed(2)}.`,
    `Peak memory: at most ${Math.max(...memoryShares).toFixed(2)} of the other's.`,
  );
}
