/** Estimates as EXPLAIN shows them, with no more digits than they deserve. */

const [WHOLE, TENTHS] = [0, 1].map(
  (maximumFractionDigits) => new Intl.NumberFormat('en-US', { maximumFractionDigits }),
);

export function formatCount(count: number): string {
  if (count >= 1e15) return count.toExponential(1);
  return count < 1 ? TENTHS.format(Number(count.toPrecision(1))) : WHOLE.format(Number(count.toPrecision(3)));
}

export function formatNanos(nanos: number): string {
  return nanos < 1e10 ? `${formatCount(nanos / 1e6)} ms` : `${formatCount(nanos / 1e9)} s`;
}

export function formatBytes(bytes: number): string {
  return bytes < 1e6 ? `${formatCount(bytes / 1e3)} kB` : `${formatCount(bytes / 1e6)} MB`;
}
