const COMPACT = new Intl.NumberFormat('en-US', { notation: 'compact', maximumSignificantDigits: 3 });

export function compact(value: number | undefined): string {
  return value === undefined ? '–' : COMPACT.format(value);
}

export function bytesText(bytes: number): string {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${Number((bytes / 1024 ** power).toPrecision(3))} ${['B', 'KB', 'MB', 'GB'][power]}`;
}

/** A count can go back, as when a query restarts. */
export function rateOf(now: number | undefined, earlier: number | undefined, seconds = 1): number | undefined {
  return now === undefined || earlier === undefined ? undefined : Math.max(0, (now - earlier) / seconds);
}
