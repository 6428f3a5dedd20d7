/** Avro as Confluent's serializers frame it: a zero byte, the id of a schema in the registry, and the datum. */
import type { Source } from '../../../planner/physical/plan.js';
import { AvroInput } from '../../formats/avro/input.js';
import { type AvroToJson, compileAvro } from '../../formats/avro/schema.js';
import { fail, reasonOf } from '../../values/row-error.js';

const HEADER_BYTES = 5;
const TIMEOUT_MILLIS = 5000;
const MOST_SCHEMAS = 10_000;
const MOST_REFERENCES = 100;

interface Registered {
  readonly schema: string;
  readonly schemaType?: string;
  readonly references?: readonly { readonly subject: string; readonly version: number }[];
}

/** The registry cannot be asked for now. That is no fault of any record. */
export class RegistryUnavailable extends Error {}

export function isFramed(bytes: Buffer): boolean {
  return bytes.length >= HEADER_BYTES && bytes[0] === 0;
}

export class SchemaRegistry {
  /** For each id, how to read it, or why it cannot be read. */
  private readonly schemas = new Map<number, AvroToJson | string>();

  constructor(
    private readonly url: string | undefined,
    private readonly source: Source,
  ) {}

  /** Fetches the schemas that `toJson` will need for these. */
  async prepare(data: readonly Buffer[]): Promise<void> {
    if (this.schemas.size > MOST_SCHEMAS) this.schemas.clear();
    for (const id of new Set(data.filter(isFramed).map((bytes) => bytes.readUInt32BE(1))))
      if (!this.schemas.has(id)) this.schemas.set(id, await this.compile(id));
  }

  toJson(bytes: Buffer): string {
    if (!isFramed(bytes)) fail('it does not start with the id of a schema, so it is not Avro from a schema registry');
    const read = this.schemas.get(bytes.readUInt32BE(1)) as AvroToJson | string;
    if (typeof read === 'string') return fail(read);
    const input = new AvroInput(bytes, HEADER_BYTES);
    const json = read(input);
    return input.isAtEnd ? json : fail('it has more bytes than its Avro schema describes');
  }

  private async compile(id: number): Promise<AvroToJson | string> {
    try {
      return compileAvro(await this.withReferences(`schemas/ids/${id}`, new Set()), this.source);
    } catch (error) {
      return `its schema, ${id}, cannot be used: ${reasonOf(error)}`;
    }
  }

  /** Each schema comes after those that it refers to. */
  private async withReferences(path: string, seen: Set<string>): Promise<string[]> {
    if (seen.has(path)) return [];
    if (seen.add(path).size > MOST_REFERENCES) fail(`it refers to more than ${MOST_REFERENCES} others`);
    const { schema, schemaType = 'AVRO', references = [] } = await this.get(path);
    if (schemaType !== 'AVRO') fail(`it is ${schemaType}, and not Avro`);
    const schemas: string[] = [];
    for (const { subject, version } of references)
      schemas.push(
        ...(await this.withReferences(`subjects/${encodeURIComponent(subject)}/versions/${Number(version)}`, seen)),
      );
    return [...schemas, schema];
  }

  private async get(path: string): Promise<Registered> {
    if (!this.url) throw new RegistryUnavailable('Weir was started without --schema-registry');
    const { origin, pathname, username, password } = new URL(this.url);
    const credentials = Buffer.from(decodeURIComponent(`${username}:${password}`)).toString('base64');
    const unavailable = (reason: string): Error =>
      new RegistryUnavailable(`the schema registry at ${origin} ${reason}`);
    const reply = await fetch(`${origin}${pathname.replace(/\/$/, '')}/${path}`, {
      headers: username ? { authorization: `Basic ${credentials}` } : {},
      redirect: 'manual',
      signal: AbortSignal.timeout(TIMEOUT_MILLIS),
    }).catch((error) => {
      throw unavailable(`does not answer (${error.cause?.message ?? error.message})`);
    });
    const body = (await reply.json().catch(() => undefined)) as (Registered & { error_code?: number }) | undefined;
    if (reply.ok && typeof body?.schema === 'string') return body;
    // 40401 to 40403 are the registry's own codes. A bare 404 is more likely a wrong URL.
    if (Math.floor((body?.error_code ?? 0) / 100) === 404) fail('the registry does not have it');
    throw unavailable(`answers with status ${reply.status}, and no schema`);
  }
}
