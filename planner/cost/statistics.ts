/** What the planner is told about a source's rows. The server takes the samples, and users may override them. */
import type { EvaluateOver, Source, Values } from '../logical/catalog.js';

export type { EvaluateOver, Values };

export interface SourceSample {
  readonly size: number;
  /** How many rows the source has, and over how much event time. */
  readonly rows: number;
  readonly millis: number;
  /** No more will come. */
  readonly isFinite: boolean;
  column(index: number): Values;
}

export interface ColumnOverride {
  readonly distinct?: number;
  /** Values, each with its share of the rows. */
  readonly frequent?: readonly (readonly [value: number | string | null, share: number])[];
  /** Rising values, with equally many rows between each two. */
  readonly histogram?: readonly number[];
}

export interface Overrides {
  /** Rows a second. */
  readonly rate?: number;
  readonly rows?: number;
  /** By the column's position. */
  readonly columns?: Readonly<Record<number, ColumnOverride | undefined>>;
}

export interface SourceStatistics {
  readonly sample?: SourceSample;
  readonly overrides?: Overrides;
}

export type Statistics = ReadonlyMap<Source, SourceStatistics>;

/** A query outlives the first few rows of a live source, so it is not shaped by fewer than these. */
const ENOUGH_ROWS = 1000;

export function isTelling(sample: SourceSample | undefined): sample is SourceSample {
  return sample !== undefined && (sample.isFinite || sample.size >= ENOUGH_ROWS);
}
