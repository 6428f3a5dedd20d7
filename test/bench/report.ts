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
