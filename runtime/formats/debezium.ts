/** Debezium's change events, as JSON, with or without Kafka Connect's `{schema, payload}` around them. */
import type { Source } from '../../planner/physical/plan.js';
import { checkJson, jsonMember, jsonToText, partsOfJson } from '../values/json.js';
import { fail, quoted } from '../values/row-error.js';
import { CONNECT_DECIMAL, decimalText, TIME_TYPES, VARIABLE_DECIMAL } from './logical-types.js';
import { isTime } from './records.js';

/** Without a schema, a timestamp past the year 9999 as milliseconds is taken for the next finer unit. */
const MOST_MILLIS = 2.6e14;

export interface ChangeEvent {
  /** JSON objects: the row that is now there, and one with the key that no longer is. */
  readonly after?: string;
  readonly deleted?: string;
  readonly source?: string;
}

interface ConnectSchema {
  readonly field?: string;
  readonly name?: string;
  readonly parameters?: { readonly scale?: string };
  readonly fields?: readonly ConnectSchema[];
}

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
  return { ...schema, fields: fields.map((field) => tidied(field, depth + 1)) };
}

/** While a source's columns are being inferred, every field is kept. */
function impliedColumn(name: string, schema: ConnectSchema | undefined): Source['columns'][number] {
  return { name, type: { kind: TIME_TYPES.has(schema?.name ?? '') ? 'timestamp' : 'text' }, notNull: false };
}

export class Debezium {
  private readonly columns: ReadonlyMap<string, Source['columns'][number]>;
  /** Each event repeats its schema, so the last is kept. */
  private schema: { readonly text: string; readonly parsed: ConnectSchema } = { text: '', parsed: {} };

  constructor(private readonly source: Source) {
    this.columns = new Map(source.columns.map((column) => [column.name.toLowerCase(), column]));
  }

  event(json: string): ChangeEvent {
    checkJson(json);
    const { payload, schema } = this.unwrapped(json.trim());
    const members = membersOf(payload);
    const op =
      jsonToText(members.get('op') ?? 'null') ?? fail('it has no "op", so it is not a change event from Debezium');
    if (op === 't') fail('the table was truncated, which Weir does not follow; create the table and its queries anew');
    if (!['c', 'r', 'u', 'd'].includes(op)) fail(`its "op", ${quoted(op)}, is not c, r, u or d`);
    const [before, after] = ['before', 'after'].map((name) => {
      const row = members.get(name);
      return (
        row &&
        this.row(
          row,
          schema?.fields?.find(({ field }) => field === name),
        )
      );
    });
    const source = members.get('source');
    if (op === 'd') return { deleted: before ?? fail('a deletion has no "before"'), source };
    if (!after) return fail('the event has no "after"');
    return { after, deleted: before && this.movesKey(before, after) ? before : undefined, source };
  }

  key(json: string): string {
    checkJson(json);
    const { payload, schema } = this.unwrapped(json.trim());
    return this.row(payload, schema);
  }

  private movesKey(before: string, after: string): boolean {
    const names = this.source.primaryKey.map((column) => this.source.columns[column].name);
    const [old, present] = [before, after].map((row) => names.map((name) => jsonMember(row, name, true)));
    return !old.includes(null) && !old.includes('null') && old.some((value, index) => value !== present[index]);
  }

  private unwrapped(json: string): { payload: string; schema?: ConnectSchema } {
    const members = json.includes('"payload"') ? membersOf(json) : undefined;
    const [payload, text] = [members?.get('payload'), members?.get('schema')];
    if (!payload || members?.has('op')) return { payload: json };
    if (text && text !== this.schema.text) this.schema = { text, parsed: tidied(JSON.parse(text)) };
    return { payload, schema: text ? this.schema.parsed : undefined };
  }

  /** Keeps the declared fields, and spells out their dates, timestamps and decimals. */
  private row(json: string, schema: ConnectSchema | undefined): string {
    const fields = [...membersOf(json, true)].flatMap(([name, value]) => {
      const described = schema?.fields?.find(({ field }) => field === name);
      const column = this.columns.size === 0 ? impliedColumn(name, described) : this.columns.get(name.toLowerCase());
      if (!column) return [];
      return `${JSON.stringify(name)}:${value === 'null' ? value : this.value(value, column, described)}`;
    });
    return `{${fields}}`;
  }

  private value(json: string, column: Source['columns'][number], schema: ConnectSchema | undefined): string {
    const digits = (text: string | null): Buffer => Buffer.from(jsonToText(text ?? 'null') ?? '', 'base64');
    if (schema?.name === CONNECT_DECIMAL && json[0] === '"')
      return decimalText(digits(json), Number(schema.parameters?.scale));
    if (schema?.name === VARIABLE_DECIMAL)
      return decimalText(digits(jsonMember(json, 'value')), Number(jsonMember(json, 'scale')));
    if (!isTime(column) || !/^-?\d+$/.test(json) || this.source.format.timestampFormat !== undefined) return json;
    const size = Math.abs(Number(json));
    const unit = size < MOST_MILLIS ? 'millis' : size < 1000 * MOST_MILLIS ? 'micros' : 'nanos';
    const guessed = column.type.kind === 'date' && size < 10_000_000 ? 'date' : `timestamp-${unit}`;
    return (TIME_TYPES.get(schema?.name ?? '') ?? TIME_TYPES.get(guessed))?.(BigInt(json)) ?? json;
  }
}
