/** Estimates as EXPLAIN shows them, with no more digits than they deserve. */

export function formatCount(count: number): string {
  if (count >= 1e15) return count.toExponential(1);
  return Number(count.toPrecision(count < 1 ? 1 : 3)).toLocaleString('en-US', {
    maximumFractionDigits: count < 1 ? 1 : 0,
  });
}

export function formatNanos(nanos: number): string {
  return nanos < 1e10 ? `${formatCount(nanos / 1e6)} ms` : `${formatCount(nanos / 1e9)} s`;
}

export function formatBytes(bytes: number): string {
  return bytes < 1e6 ? `${formatCount(bytes / 1e3)} kB` : `${formatCount(bytes / 1e6)} MB`;
}
