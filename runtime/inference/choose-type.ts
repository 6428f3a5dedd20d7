/** The narrowest type that holds every sampled value of a field. */
import type { FormatOptions, SqlType } from '../../planner/physical/plan.js';
import { parserFor } from '../values/conversions.js';
import { jsonType } from '../values/json.js';
import { patternReader } from '../values/pattern-reader.js';
import { fail, quoted, reasonOf } from '../values/row-error.js';
import { DAY, parseTimestamp } from '../values/timestamps.js';
import type { SampledField } from './sample.js';

export type InferredType = 'BOOLEAN' | 'BIGINT' | 'DOUBLE' | 'DATE' | 'TIMESTAMP' | 'TEXT' | 'JSON';

export interface Choice {
  readonly type: InferredType;
  /** Why it is TEXT, where most of its values look like something else. */
  readonly doubt?: string;
}

interface Candidate {
  readonly kind: SqlType['kind'];
  /** What JSON must have written. */
  readonly json: string;
  readonly looksLike: RegExp;
  /** Throws a RowError if the texts do not fit. */
  typeOf(texts: readonly string[], format: FormatOptions): InferredType;
}

const WHOLE = /^[+-]?\d+$/;

const CANDIDATES: readonly Candidate[] = [
  {
    kind: 'boolean',
    json: 'boolean',
    looksLike: /^(?:true|false)$/i,
    typeOf(texts) {
      const other = texts.find((text) => !this.looksLike.test(text));
      return other === undefined ? 'BOOLEAN' : fail(`${quoted(other)} is not true or false`);
    },
  },
  {
    kind: 'double',
    json: 'number',
    looksLike: /^[+−-]?[\d.][\d.,\s'’]*(?:e[+-]?\d+)?$/i,
    typeOf(texts) {
      const padded = texts.find((text) => /^0\d/.test(text));
      if (padded) fail(`${quoted(padded)} would lose its leading zero as a number`);
      const isWhole = texts.every((text) => WHOLE.test(text));
      const parse = parserFor({ kind: isWhole ? 'bigint' : 'double' });
      for (const text of texts) parse(text);
      return isWhole ? 'BIGINT' : 'DOUBLE';
    },
  },
  {
    kind: 'timestamp',
    json: 'string',
    looksLike: /^\d{1,4}[-/.]\d\d?[-/.]\d\d?/,
    typeOf(texts, { timestampFormat }) {
      // Digits alone are a time only where ORDERED BY says so.
      const bare = texts.find((text) => /^[+-]?[\d.]+$/.test(text) && !this.looksLike.test(text));
      if (bare) fail(`${quoted(bare)} is not a time`);
      const read =
        timestampFormat === undefined ? (text: string) => parseTimestamp(text) : patternReader(timestampFormat);
      const times = texts.map((text) => read(text.trim()));
      return texts.every((text, index) => times[index] % DAY === 0 && !/:|\dT\d/.test(text)) ? 'DATE' : 'TIMESTAMP';
    },
  },
];

export function chooseType({ values, textOf, isJson }: SampledField, format: FormatOptions): Choice {
  if (isJson && values.some((value) => /^[[{]/.test(value))) return { type: 'JSON' };
  const shareOf = (holds: (value: string) => boolean): number => values.filter(holds).length / values.length;
  let doubt: string | undefined;
  for (const candidate of CANDIDATES) {
    if (isJson && shareOf((value) => jsonType(value) === candidate.json) === 0) continue;
    try {
      const texts = values.flatMap((value) => textOf(value, candidate.kind) || []);
      if (texts.length > 0) return { type: candidate.typeOf(texts, format) };
    } catch (error) {
      if (shareOf((value) => candidate.looksLike.test(textOf(value, 'text') ?? '')) > 0.5) doubt = reasonOf(error);
    }
  }
  return { type: 'TEXT', doubt: values.length === 0 ? 'it has no value in the sample' : doubt };
}
