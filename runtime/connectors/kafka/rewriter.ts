/** Makes one JSON object of a record whose row is not simply its value: Avro, Debezium, METADATA, or a tombstone. */
import { isUtf8 } from 'node:buffer';
import type { Source } from '../../../planner/physical/plan.js';
import { Debezium } from '../../formats/debezium.js';
import { LOOKS_LIKE_AVRO } from '../../formats/json-decoder.js';
import { bytesAsText } from '../../formats/logical-types.js';
import type { TextRecord } from '../../formats/text-records.js';
import { checkJson, jsonMember } from '../../values/json.js';
import { fail, reasonOf } from '../../values/row-error.js';
import type { KafkaRecord } from './records.js';
import { isFramed, SchemaRegistry } from './schema-registry.js';

type Column = Source['columns'][number];

const JSON_STRING = /^"(?:[^"\\\p{Cc}]|\\["\\/bfnrt]|\\u[\da-fA-F]{4})*"$/u;

export class Rewriter {
  private readonly registry: SchemaRegistry;
  private readonly debezium?: Debezium;
  private readonly fromMetadata: readonly Column[];

  constructor(
    private readonly source: Source,
    registryUrl: string | undefined,
  ) {
    this.registry = new SchemaRegistry(registryUrl, source);
    this.debezium = source.format.envelope && new Debezium(source);
    this.fromMetadata = source.columns.filter(({ metadata }) => metadata);
  }

  /** Whether it is needed for more than tombstones. */
  get takesAll(): boolean {
    const { format, envelope, keyFormat } = this.source.format;
    return format === 'avro' || keyFormat === 'avro' || envelope !== undefined || this.fromMetadata.length > 0;
  }

  /** Must come before these records are rewritten. */
  prepare(records: readonly KafkaRecord[]): Promise<void> {
    const readsKeys = this.fromMetadata.some(({ metadata }) => metadata?.part === 'key');
    const keys = records.flatMap(({ key, value }) =>
      key && (readsKeys || !value) && this.isAvroKey(key) ? [key] : [],
    );
    const values = this.source.format.format === 'avro' ? records.flatMap(({ value }) => (value ? [value] : [])) : [];
    return this.registry.prepare([...keys, ...values]);
  }

  rewrite(record: KafkaRecord, partition: number): TextRecord[] {
    const { offset, timestamp, value } = record;
    try {
      if (!value)
        return [{ offset, json: this.withMetadata(this.deletedKey(record), record, partition), deletesAt: timestamp }];
      const json = this.source.format.format === 'avro' ? this.registry.toJson(value) : textOf(value);
      const { after, deleted, source } = this.debezium?.event(json) ?? { after: json };
      const deletesAt = Number((source && jsonMember(source, 'ts_ms')) ?? Number.NaN) || timestamp;
      const texts: TextRecord[] = [];
      if (deleted) texts.push({ offset, json: this.withMetadata(deleted, record, partition, source), deletesAt });
      if (after !== undefined) texts.push({ offset, json: this.withMetadata(after, record, partition, source) });
      return texts;
    } catch (error) {
      return [{ offset, problem: reasonOf(error), sample: value ? bytesAsText(value) : undefined }];
    }
  }

  /** The key is a JSON object with the key's columns or, for a key of one column, just its value. */
  private deletedKey({ key }: KafkaRecord): string {
    const { primaryKey, columns } = this.source;
    if (!key) return fail('the record has neither key nor value');
    if (primaryKey.length === 0) fail('the record has no value, and only a table with a PRIMARY KEY can delete');
    const json = this.keyAsJson(key);
    if (json[0] === '{') return json;
    if (primaryKey.length === 1) return `{${JSON.stringify(columns[primaryKey[0]].name)}:${json}}`;
    if (primaryKey.every((column) => columns[column].metadata)) return '{}';
    return fail('the key of a tombstone cannot be read: for several columns, it must be a JSON object');
  }

  private isAvroKey(key: Buffer): boolean {
    const { format, keyFormat } = this.source.format;
    return keyFormat ? keyFormat === 'avro' : format === 'avro' && isFramed(key);
  }

  private keyAsJson(key: Buffer): string {
    if (this.source.format.keyFormat === 'integer') {
      if (key.length !== 4 && key.length !== 8) fail(`the key has ${key.length} bytes, and an integer has 4 or 8`);
      return String(key.length === 4 ? key.readInt32BE() : key.readBigInt64BE());
    }
    const isAvro = this.isAvroKey(key);
    const text = isAvro ? this.registry.toJson(key) : bytesAsText(key);
    if (/^\s*\{/.test(text)) return this.debezium?.key(text) ?? text.trim();
    return isAvro || JSON_STRING.test(text) ? text : JSON.stringify(text);
  }

  /** They go last, since the last of two fields with one name counts. */
  private withMetadata(json: string, record: KafkaRecord, partition: number, source = '{}'): string {
    const object = json.trim();
    if (this.fromMetadata.length === 0 || object[0] !== '{' || !object.endsWith('}')) return json;
    const fields = this.fromMetadata.map(
      (column) => `${JSON.stringify(column.name)}:${this.metadata(column, record, partition, source)}`,
    );
    return `${object.slice(0, -1)}${/^\{\s*\}$/.test(object) ? '' : ','}${fields}}`;
  }

  private metadata({ metadata, type }: Column, record: KafkaRecord, partition: number, source: string): string {
    const { part, member } = metadata as NonNullable<Column['metadata']>;
    if (part === 'partition') return String(partition);
    if (part === 'offset' || part === 'timestamp') return String(record[part]);
    if (part === 'headers') {
      const headers = new Map(record.headers.map(([name, value]) => [name, value && bytesAsText(value)]));
      return JSON.stringify(member === undefined ? Object.fromEntries(headers) : (headers.get(member) ?? null));
    }
    const json = part === 'source' ? source : record.key ? this.keyAsJson(record.key) : 'null';
    if (member === undefined && type.kind === 'text' && json[0] === '{') return JSON.stringify(json);
    checkJson(json);
    return member === undefined ? json : (jsonMember(json, member, true) ?? 'null');
  }
}

function textOf(value: Buffer): string {
  if (value[0] === 0) fail(LOOKS_LIKE_AVRO);
  return isUtf8(value) ? value.toString() : fail('the record is not UTF-8 text');
}
