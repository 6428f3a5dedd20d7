/** The first records of a source, field by field. */
import type { Source, SqlType } from '../../planner/physical/plan.js';
import { JsonDecoder } from '../formats/json-decoder.js';
import { describeReject, FormatError, type Records, type Reject } from '../formats/records.js';
import { jsonToText } from '../values/json.js';

export const SAMPLE_RECORDS = 10_000;
export const SAMPLE_BYTES = 4 * 1024 * 1024;
/** More than a source may have columns, so that the refusal is the planner's. */
const MOST_FIELDS = 2000;

export interface SampledField {
  readonly name: string;
  /** As they are written, without those that are missing. */
  readonly values: string[];
  /** The text that a column of this kind would get. Throws a RowError if the value cannot be meant as one. */
  textOf(value: string, kind: SqlType['kind']): string | null;
  /** JSON says itself what is a number. */
  readonly isJson: boolean;
}

export interface Sample {
  readonly records: number;
  readonly fields: readonly SampledField[];
}

/** Gathers what its decoder is given. */
export class JsonSampler {
  readonly decoder: JsonDecoder;
  private readonly fields = new Map<string, SampledField>();
  private records = 0;
  private firstReject?: Reject;

  constructor(source: Source) {
    this.decoder = new JsonDecoder(source, [], (parts) => this.add(parts));
  }

  get isFull(): boolean {
    return this.records >= SAMPLE_RECORDS;
  }

  get sample(): Sample {
    if (this.fields.size === 0 && this.firstReject)
      throw new FormatError(`none of its first records can be read (${describeReject(this.firstReject)})`);
    return { records: this.records, fields: [...this.fields.values()] };
  }

  note({ rejects }: Records): void {
    this.firstReject ??= rejects[0];
  }

  private add(parts: readonly string[]): void {
    if (this.isFull) return;
    this.records++;
    for (let at = 0; at < parts.length; at += 2) {
      const name = (jsonToText(parts[at]) ?? '').trim();
      const key = name.toLowerCase();
      if (name !== '' && !this.fields.has(key) && this.fields.size < MOST_FIELDS)
        this.fields.set(key, { name, values: [], textOf: jsonToText, isJson: true });
      if (parts[at + 1] !== 'null') this.fields.get(key)?.values.push(parts[at + 1]);
    }
  }
}
