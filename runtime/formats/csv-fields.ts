/** A CSV field as plain text: no value where it says so, and numbers without their local marks. */
import type { FormatOptions, SqlType } from '../../planner/physical/plan.js';
import { fail, quoted } from '../values/row-error.js';

const NO_VALUE = /^(?:null|na|n\/a|#n\/a|nan|none|\\N)$/i;
const DECIMAL_COMMA = /(?:^|[;\t|])"?-?[\d.]+,(?:\d\d?|\d{4,})"?(?:[;\t|]|$)/m;
/** The one form in which a mark may stand before the fraction or between thousands. */
const THREE_PLACES = /^[+-]?[1-9]\d{0,2}([.,])\d{3}$/;
const NUMERIC: readonly SqlType['kind'][] = ['int', 'bigint', 'double', 'decimal'];

export type FieldReader = (field: string, kind: SqlType['kind']) => string | null;

/** `firstRows` may have numbers that can only be read with a decimal comma, which then settles the doubtful ones. */
export function fieldReader({ decimalSeparator }: FormatOptions, delimiter: string, firstRows: Buffer): FieldReader {
  const showsDecimalComma = delimiter !== ',' && DECIMAL_COMMA.test(firstRows.toString('latin1'));
  return (field, kind) => {
    if (field === '' || (kind !== 'text' && NO_VALUE.test(field))) return null;
    if (!NUMERIC.includes(kind)) return field;
    const shown = showsDecimalComma && THREE_PLACES.test(field) ? ',' : undefined;
    return plainNumber(field, decimalSeparator ?? shown, delimiter, kind === 'int' || kind === 'bigint');
  };
}

const GROUPED = { '.': /^[+-]?\d{1,3}(?:[,\s'’]\d{3})+(?:\.\d+)?$/, ',': /^[+-]?\d{1,3}(?:[.\s'’]\d{3})+(?:,\d+)?$/ };

/** Removes the marks between thousands, and makes a decimal comma a point. */
function plainNumber(written: string, declared: '.' | ',' | undefined, delimiter: string, isWhole: boolean): string {
  const field = written.replace('−', '-');
  const separator = declared ?? guessSeparator(field, delimiter, isWhole);
  const ungrouped = GROUPED[separator].test(field)
    ? field.replace(separator === '.' ? /[,\s'’]/g : /[.\s'’]/g, '')
    : field;
  return separator === ',' ? ungrouped.replace(',', '.') : ungrouped;
}

function guessSeparator(field: string, delimiter: string, isWhole: boolean): '.' | ',' {
  const mark = THREE_PLACES.exec(field)?.[1];
  // Files separated by semicolons come from places that write a decimal comma, so there 1.234 may be a thousand.
  if (mark === (delimiter === ';' ? '.' : ',') && isWhole) return mark === '.' ? ',' : '.';
  if (mark === ',' && delimiter !== ';')
    fail(`${quoted(field)} could be about one or about a thousand; set decimal_separator to ',' or '.'`);
  if (/,.*,/.test(field)) return '.';
  return /\..*\./.test(field) || field.lastIndexOf(',') > field.lastIndexOf('.') ? ',' : '.';
}
