/** A source's columns as samples. What a user has overridden is made into a sample too, so that it is treated like one. */
import { sum } from '../sum.js';
import { derived } from './derived.js';
import { distributionOf } from './distribution.js';
import { fractionOf, GOLDEN, type Sampled } from './samples.js';
import { type ColumnOverride, isTelling, type SourceStatistics, type Values } from './statistics.js';

const INVENTED_ROWS = 4096;

export function sourceColumn(
  { sample, overrides }: SourceStatistics,
  index: number,
  holdsText: boolean,
  origin: object,
  population: number,
): Sampled | undefined {
  const override = overrides?.columns?.[index];
  const taken = sample && sample.size > 0 ? sample.column(index) : undefined;
  const real = taken && { values: taken, origin, population, isTentative: !isTelling(sample) };
  if (!override) return real;
  const telling = real?.isTentative ? undefined : real;
  const distinct = override.distinct ?? (telling && distributionOf(telling).distinct);
  if (telling && !override.frequent && !override.histogram) return { ...telling, distinct };
  const values = derived([override, telling?.values ?? override], 'invented', () =>
    invented(override, telling?.values, holdsText),
  );
  return { values, origin: {}, population: Math.max(population, 2 * INVENTED_ROWS), distinct, isTentative: false };
}

function invented({ frequent = [], histogram }: ColumnOverride, taken: Values | undefined, holdsText: boolean): Values {
  const other = (row: number, place: number): number | string | null => {
    // Not in rising order, which would be taken for keys that drift with time.
    if (!histogram)
      return taken ? taken[Math.floor(place * taken.length)] : holdsText ? `\0${row}` : place * INVENTED_ROWS + GOLDEN;
    const [bucket, within] = [Math.floor(place * (histogram.length - 1)), fractionOf(place * (histogram.length - 1))];
    return histogram[bucket] + within * (histogram[bucket + 1] - histogram[bucket]);
  };
  const covered = sum(frequent, ([, share]) => share);
  const values = Array.from({ length: INVENTED_ROWS }, (_, row) => {
    let place = fractionOf(row * GOLDEN);
    for (const [value, share] of frequent) {
      if (place < share) return value;
      place -= share;
    }
    return other(row, Math.min(place / (1 - covered), 1 - Number.EPSILON));
  });
  return holdsText ? (values as (string | null)[]) : Float64Array.from(values, (value) => Number(value ?? Number.NaN));
}
