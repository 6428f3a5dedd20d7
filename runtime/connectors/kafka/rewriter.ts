/** Makes one JSON object of a record whose row is not simply its value: Avro, Debezium, METADATA, or a tombstone. */
import { isUtf8 } from 'node:buffer';
import type { Source } from '../../../planner/physical/plan.js';
import { type ChangeEvent, Debezium, nullWarning } from '../../formats/debezium.js';
import { type Findings, noFindings } from '../../formats/findings.js';
import { LOOKS_LIKE_AVRO } from '../../formats/json-decoder.js';
import { bytesAsText } from '../../formats/logical-types.js';
import type { TextRecord } from '../../formats/text-records.js';
import { checkJson, jsonMember, partsOfJson } from '../../values/json.js';
import { fail, reasonOf } from '../../values/row-error.js';
import type { KafkaRecord } from './records.js';
import { isFramed, MissingSchema, SchemaRegistry, schemaIdOf } from './schema-registry.js';

type Column = Source['columns'][number];

const JSON_STRING = /^"(?:[^"\\\p{Cc}]|\\["\\/bfnrt]|\\u[\da-fA-F]{4})*"$/u;

/** How Kafka Connect's StringConverter writes a key. */
const STRUCT = /^Struct\{(.*)\}$/s;

export class Rewriter {
  private readonly registry: SchemaRegistry;
  private readonly debezium?: Debezium;
  private readonly fromMetadata: readonly Column[];
  private findings = noFindings();

  constructor(
    private readonly source: Source,
    registryUrl: string | undefined,
  ) {
    this.registry = new SchemaRegistry(registryUrl, source);
    this.debezium = source.format.envelope && new Debezium(source, (subject, warning) => this.warn(subject, warning));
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
    const keysOf = (some: readonly KafkaRecord[]): Buffer[] =>
      some.flatMap(({ key }) => (key && this.isAvroKey(key) ? [key] : []));
    const keys = keysOf(records.filter(({ value }) => readsKeys || !value));
    const values = this.source.format.format === 'avro' ? records.flatMap(({ value }) => (value ? [value] : [])) : [];
    return this.registry.prepare([...keys, ...values], this.source.primaryKey.length > 0 ? keysOf(records) : []);
  }

  /** What it has found since this was last called, if anything. */
  takeFindings(): Findings | undefined {
    const { findings } = this;
    if (findings.warnings.size + findings.schemas.size + findings.unread.size === 0) return undefined;
    this.findings = noFindings();
    return findings;
  }

  rewrite(record: KafkaRecord, partition: number): TextRecord[] {
    const { offset, timestamp, value } = record;
    try {
      if (!value)
        return [{ offset, json: this.deletedKey(record, partition), deletesAt: timestamp, isTombstone: true }];
      const json = this.source.format.format === 'avro' ? this.avroJson(value) : textOf(value);
      const { after, deleted, source, unchanged }: ChangeEvent = this.debezium?.event(json) ?? { after: json };
      const madeAt = Number((source && jsonMember(source, 'ts_ms')) ?? Number.NaN) || timestamp;
      const whole = (row: string): string => this.withMetadata(row, record, partition, source);
      const keyOf = (): string | undefined => this.keyColumns(record);
      const texts: TextRecord[] = [];
      if (deleted) texts.push({ offset, json: whole(deleted), deletesAt: madeAt, madeAt, keyOf });
      if (after !== undefined) texts.push({ offset, json: whole(after), madeAt, keyOf, unchanged });
      return texts;
    } catch (error) {
      this.noteMissing(error, offset);
      return [{ offset, problem: reasonOf(error), sample: value ? bytesAsText(value) : undefined }];
    }
  }

  /** For a value that lacks some of its primary key: what the record's key has of that, as a JSON object. */
  keyColumns({ key, offset }: Pick<KafkaRecord, 'key' | 'offset'>): string | undefined {
    try {
      return key ? this.keyObject(key) : undefined;
    } catch (error) {
      this.noteMissing(error, offset);
      throw error;
    }
  }

  /** The primary key that a tombstone with this record's key would spell, as a JSON object that may lack it. */
  spelledKey(record: KafkaRecord, partition: number): string {
    try {
      return this.withMetadata(this.keyObject(record.key as Buffer), record, partition);
    } catch (error) {
      reasonOf(error);
      return '{}';
    }
  }

  private deletedKey(record: KafkaRecord, partition: number): string {
    const { key } = record;
    if (!key) return fail('the record has neither key nor value');
    if (this.source.primaryKey.length === 0)
      fail('the record has no value, and only a table with a PRIMARY KEY can delete');
    // With its schema the key might spell another row, so it must not pass for one that spells none.
    if (this.isAvroKey(key) && isFramed(key) && !this.registry.has(key)) throw new MissingSchema(schemaIdOf(key));
    return this.spelledKey(record, partition);
  }

  /** A key has the columns of the primary key by name or, if that is one column, is just its value. */
  private keyObject(key: Buffer): string {
    const { primaryKey, columns } = this.source;
    const json = structAsJson(payloadOf(this.keyAsJson(key)));
    if (json[0] === '{') return json;
    return primaryKey.length === 1 ? `{${JSON.stringify(columns[primaryKey[0]].name)}:${json}}` : '{}';
  }

  private avroJson(bytes: Buffer): string {
    const { json, input } = this.registry.read(bytes);
    this.findings.schemas.add(schemaIdOf(bytes));
    if (!this.debezium) input.checkFit();
    for (const { column, value, reason } of input.unfit)
      this.warn(`${column} null`, nullWarning(column, value, reason));
    return json;
  }

  private warn(subject: string, warning: string): void {
    if (!this.findings.warnings.has(subject)) this.findings.warnings.set(subject, warning);
  }

  private noteMissing(error: unknown, offset: number): void {
    if (error instanceof MissingSchema) this.findings.unread.set(offset, error.id);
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
    const text = isAvro ? this.avroJson(key) : bytesAsText(key);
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
    return member === undefined ? json : (jsonMember(structAsJson(json), member, true) ?? 'null');
  }
}

/** Leaves any JSON but a string like `Struct{id=1,name=a}` as it is. */
function structAsJson(json: string): string {
  const fields = json.startsWith('"Struct{') ? STRUCT.exec(JSON.parse(json))?.[1] : undefined;
  if (fields === undefined) return json;
  const members = fields.split(/,(?=[^,=]+=)/).map((field) => field.split(/=(.*)/s, 2));
  return JSON.stringify(Object.fromEntries(members));
}

/** Takes a key out of Kafka Connect's `{schema, payload}`. */
function payloadOf(json: string): string {
  if (!json.startsWith('{"schema":')) return json;
  checkJson(json);
  const parts = partsOfJson(json);
  return parts.length === 4 && parts[2] === '"payload"' ? parts[3] : json;
}

function textOf(value: Buffer): string {
  if (value[0] === 0) fail(LOOKS_LIKE_AVRO);
  return isUtf8(value) ? value.toString() : fail('the record is not UTF-8 text');
}
