/** Debezium's change events, as JSON, with or without Kafka Connect's `{schema, payload}` around them. */
import type { FormatOptions, Source } from '../../planner/physical/plan.js';
import { checkJson, jsonMember, jsonToText, partsOfJson } from '../values/json.js';
import { fail, quoted, reasonOf } from '../values/row-error.js';
import { type Column, type ConnectSchema, describedValue, hasPlaceholder, isSpelled } from './connect-values.js';
import type { Warn } from './findings.js';
import { decimalFormatOf, Guesser, KEEP_SCHEMAS } from './guessed-values.js';
import { CONNECT_DECIMAL, TIME_TYPES, VARIABLE_DECIMAL } from './logical-types.js';
import { isTime } from './records.js';
import { isPlaceholder, REPEAT_VALUES, type Unchanged } from './unchanged.js';

const NOT_FINITE = /^"(?:[+-]?infinity|nan|(?:positive|negative)_infinity)"$/i;
/** Java writes a year outside 0 to 9999 with a sign and as few digits as it needs. */
const SIGNED_YEAR = /^"([+-])(\d{4,5})(?=-\d\d-\d\dT)/;

export interface ChangeEvent {
  /** JSON objects: the row that is now there, and one with the key that no longer is. */
  readonly after?: string;
  readonly deleted?: string;
  readonly source?: string;
  /** What `after` leaves out. */
  readonly unchanged?: readonly Unchanged[];
}

type Members = ReadonlyMap<string, string>;

function membersOf(json: string, withNulls = false): Map<string, string> {
  const parts = json[0] === '{' ? partsOfJson(json) : [];
  const members = new Map<string, string>();
  for (let at = 0; at < parts.length; at += 2)
    if (withNulls || parts[at + 1] !== 'null') members.set(jsonToText(parts[at]) ?? '', parts[at + 1]);
  return members;
}

/** A schema comes with the data, so its shape cannot be trusted. Only an event's rows and their fields matter. */
function tidied(schema: ConnectSchema | null, depth = 0): ConnectSchema {
  const fields = depth < 2 && Array.isArray(schema?.fields) ? schema.fields : [];
  const items = depth < 8 && schema?.items ? tidied(schema.items, depth + 1) : undefined;
  return { ...schema, items, fields: fields.map((field) => tidied(field, depth + 1)) };
}

const fieldOf = (schema: ConnectSchema | undefined, name: string): ConnectSchema | undefined =>
  schema?.fields?.find(({ field }) => field === name);

export function nullWarning(column: string, value: string, reason: string): string {
  return `${column} is NULL where its value was ${value.length > 40 ? `${value.slice(0, 40)}…` : value}: ${reason}`;
}

export class Debezium {
  private readonly columns: ReadonlyMap<string, Column>;
  private readonly guesser: Guesser;
  /** Each record repeats its schemas, so the last of each is kept. */
  private readonly schemas = new Map<'key' | 'value', { readonly text: string; readonly parsed: ConnectSchema }>();

  constructor(
    private readonly source: Source,
    private readonly warn: Warn,
  ) {
    this.columns = new Map(source.columns.map((column) => [column.name.toLowerCase(), column]));
    this.guesser = new Guesser(source.format, warn);
  }

  event(json: string): ChangeEvent {
    checkJson(json);
    const { payload, schema } = this.unwrapped(json.trim(), 'value');
    const members = membersOf(payload);
    const op =
      jsonToText(members.get('op') ?? 'null') ?? fail('it has no "op", so it is not a change event from Debezium');
    if (op === 't') fail('the table was truncated, which Weir does not follow; create the table and its queries anew');
    if (!['c', 'r', 'u', 'd'].includes(op)) fail(`its "op", ${quoted(op)}, is not c, r, u or d`);
    if (!schema && this.source.format.isInferred)
      this.warn(
        'inferred',
        `its events have no schema, so any dates, times and decimals among its inferred columns are Debezium's numbers and base64; declare the columns, or ${KEEP_SCHEMAS}`,
      );
    const earlier = membersOf(members.get('before') ?? '');
    const before = this.row(this.keyPart(earlier), fieldOf(schema, 'before'));
    const source = members.get('source');
    if (op === 'd') return { deleted: before, source };
    const fields = membersOf(members.get('after') ?? fail('the event has no "after"'), true);
    const described = fieldOf(schema, 'after');
    const unchanged = this.takeUnchanged(fields, earlier, op === 'u', described);
    const after = this.row(fields, described, unchanged);
    return { after, deleted: this.movesKey(before, after) ? before : undefined, source, unchanged };
  }

  key(json: string): string {
    checkJson(json);
    const { payload, schema } = this.unwrapped(json.trim(), 'key');
    return this.row(membersOf(payload, true), schema);
  }

  /** While columns are being inferred, that is every field. */
  private keyPart(fields: Members): Members {
    const { primaryKey, columns } = this.source;
    const isKey = (name: string): boolean =>
      primaryKey.some((index) => columns[index] === this.columns.get(name.toLowerCase()));
    return new Map([...fields].filter(([name, json]) => (columns.length === 0 || isKey(name)) && !isPlaceholder(json)));
  }

  private movesKey(before: string, after: string): boolean {
    if (before === '{}') return false;
    const names = this.source.primaryKey.map((column) => this.source.columns[column].name);
    const [old, present] = [before, after].map((row) => names.map((name) => jsonMember(row, name, true) ?? 'null'));
    return ![...old, ...present].includes('null') && old.some((value, index) => value !== present[index]);
  }

  private unwrapped(json: string, part: 'key' | 'value'): { payload: string; schema?: ConnectSchema } {
    const members = json.includes('"payload"') ? membersOf(json) : undefined;
    const [payload, text] = [members?.get('payload'), members?.get('schema')];
    if (!payload || members?.has('op')) return { payload: json };
    if (!text) return { payload };
    if (text !== this.schemas.get(part)?.text) this.schemas.set(part, { text, parsed: tidied(JSON.parse(text)) });
    return { payload, schema: this.schemas.get(part)?.parsed };
  }

  /** Replaces each placeholder with the value in `earlier`, or else with null. Gives those that only the table knows. */
  private takeUnchanged(
    fields: Map<string, string>,
    earlier: Members,
    isUpdate: boolean,
    schema: ConnectSchema | undefined,
  ): Unchanged[] {
    const { columns, primaryKey } = this.source;
    const unchanged: Unchanged[] = [];
    for (const [name, json] of fields) {
      const mayBeNull = json === 'null';
      if (mayBeNull ? !isUpdate || earlier.has(name) : !isPlaceholder(json)) continue;
      const before = earlier.get(name);
      const isKnown = before !== undefined && !isPlaceholder(before);
      fields.set(name, isKnown ? before : 'null');
      const column = this.columns.get(name.toLowerCase());
      if (isKnown || !column || column.metadata || primaryKey.includes(columns.indexOf(column))) continue;
      const described = fieldOf(schema, name);
      if (mayBeNull && (column.notNull || (described ? hasPlaceholder(described) : column.type.kind !== 'json')))
        continue;
      if (isSpelled(column.type)) unchanged.push({ column: columns.indexOf(column), mayBeNull });
      else if (!mayBeNull)
        this.warn(`${name} left out`, `${name} is NULL where an update left it out; ${REPEAT_VALUES}`);
    }
    return unchanged;
  }

  /** Keeps the declared fields, or all while there are none, and spells out their values. */
  private row(fields: Members, schema: ConnectSchema | undefined, unchanged: readonly Unchanged[] = []): string {
    const shown = (): FormatOptions['decimalFormat'] =>
      [...fields].flatMap(([name, json]) => {
        const column = this.columns.get(name.toLowerCase());
        return (column && decimalFormatOf(json, column.type)) ?? [];
      })[0];
    const members = [...fields].flatMap(([name, json]) => {
      const column = this.columns.get(name.toLowerCase());
      if (!column && this.columns.size > 0) return [];
      // Something must stand in for it until it is marked, in case it is NOT NULL.
      const absent = unchanged.some((each) => this.source.columns[each.column] === column) ? '0' : 'null';
      return `${JSON.stringify(name)}:${json === 'null' ? absent : this.value(json, column, fieldOf(schema, name), shown)}`;
    });
    return `{${members}}`;
  }

  /** A value that cannot be held is NULL, since setting its row aside would leave the old one in the table. */
  private value(
    json: string,
    column: Column | undefined,
    schema: ConnectSchema | undefined,
    shown: () => FormatOptions['decimalFormat'],
  ): string {
    const isOfTime = column ? isTime(column) : schema?.name === 'io.debezium.time.ZonedTimestamp';
    const isDecimal = schema?.name === CONNECT_DECIMAL || schema?.name === VARIABLE_DECIMAL;
    if (this.source.format.keepsEncoding && column?.type.kind === 'text' && !isDecimal) return json;
    try {
      const isNumeric = column ? !isSpelled(column.type) : schema?.type === 'float' || schema?.type === 'double';
      if ((isNumeric || isOfTime) && NOT_FINITE.test(json)) fail('Weir holds no infinity or NaN');
      if (isOfTime && json[0] === '"')
        return json.replace(SIGNED_YEAR, (_, sign: string, year: string) => `"${sign}${year.padStart(6, '0')}`);
      // Without a name, the schema of a number does not say what kind of time it is.
      const isDescribed = schema && (!isOfTime || TIME_TYPES.has(schema.name ?? ''));
      return isDescribed ? describedValue(json, schema, column?.type) : this.guesser.value(json, column, shown);
    } catch (error) {
      const reason = reasonOf(error);
      if (column) this.warn(`${column.name} null`, nullWarning(column.name, json, reason));
      return 'null';
    }
  }
}
