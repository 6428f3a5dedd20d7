/** Avro as Confluent's serializers frame it: a zero byte, the id of a schema in the registry, and the datum. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Source } from '../../../planner/physical/plan.js';
import { AvroInput } from '../../formats/avro/input.js';
import { type AvroToJson, compileAvro } from '../../formats/avro/schema.js';
import { missingSchemaMessage } from '../../formats/findings.js';
import { fail, RowError, reasonOf } from '../../values/row-error.js';

const HEADER_BYTES = 5;
const TIMEOUT_MILLIS = 5000;
const MOST_SCHEMAS = 10_000;
const MOST_REFERENCES = 100;
/** A registry's replica may lag behind the one that a writer has registered with. */
const [WAIT_MILLIS, ASK_AGAIN_MILLIS] = [3000, 250];
/** After a wait in vain there is no other for this long, so that junk with ever new ids takes little of the time. */
const REST_MILLIS = 10_000;

interface Registered {
  readonly schema: string;
  readonly schemaType?: string;
  readonly references?: readonly { readonly subject: string; readonly version: number }[];
}

/** The registry cannot be asked for now. That is no fault of any record. */
export class RegistryUnavailable extends Error {}

/** The registry lacks it for now, so the same record may be readable later. */
export class MissingSchema extends RowError {
  constructor(readonly id: number) {
    super(missingSchemaMessage(id));
  }
}

class NotFound extends Error {}

export function schemaIdOf(bytes: Buffer): number {
  return bytes.readUInt32BE(1);
}

export function isFramed(bytes: Buffer): boolean {
  return bytes.length >= HEADER_BYTES && bytes[0] === 0;
}

export class SchemaRegistry {
  /** For each id, how to read it, or why it cannot be read. */
  private readonly schemas = new Map<number, AvroToJson | string>();
  /** These are asked for whenever they come, but not waited for again. */
  private readonly waitedFor = new Set<number>();
  private restsUntil = 0;

  constructor(
    private readonly url: string | undefined,
    private readonly source: Source,
  ) {}

  /** Fetches the schemas that `read` will need for `data`, and might for `optional`. It waits a little for the first. */
  async prepare(data: readonly Buffer[], optional: readonly Buffer[] = []): Promise<void> {
    if (this.schemas.size > MOST_SCHEMAS) this.schemas.clear();
    if (this.waitedFor.size > MOST_SCHEMAS) this.waitedFor.clear();
    const idsOf = (all: readonly Buffer[]): number[] => [...new Set(all.filter(isFramed).map(schemaIdOf))];
    const needed = idsOf(data);
    await this.fetchAll([...new Set([...needed, ...idsOf(optional)])]);
    const awaited = (): number[] => needed.filter((id) => !this.schemas.has(id) && !this.waitedFor.has(id));
    if (Date.now() < this.restsUntil) return;
    for (const end = Date.now() + WAIT_MILLIS; awaited().length > 0 && Date.now() < end; ) {
      await sleep(ASK_AGAIN_MILLIS);
      await this.fetchAll(awaited());
    }
    for (const id of awaited()) {
      this.waitedFor.add(id);
      this.restsUntil = Date.now() + REST_MILLIS;
    }
  }

  has(framed: Buffer): boolean {
    return this.schemas.has(schemaIdOf(framed));
  }

  /** The input says which of its values could not be held. */
  read(bytes: Buffer): { json: string; input: AvroInput } {
    if (!isFramed(bytes)) fail('it does not start with the id of a schema, so it is not Avro from a schema registry');
    const read = this.schemas.get(schemaIdOf(bytes));
    if (read === undefined) throw new MissingSchema(schemaIdOf(bytes));
    if (typeof read === 'string') return fail(read);
    const input = new AvroInput(bytes, HEADER_BYTES);
    const json = read(input);
    return input.isAtEnd ? { json, input } : fail('it has more bytes than its Avro schema describes');
  }

  private async fetchAll(ids: readonly number[]): Promise<void> {
    for (const id of ids.filter((each) => !this.schemas.has(each))) {
      try {
        this.schemas.set(id, compileAvro(await this.withReferences(`schemas/ids/${id}`, new Set()), this.source));
      } catch (error) {
        if (!(error instanceof NotFound)) this.schemas.set(id, `its schema, ${id}, cannot be used: ${reasonOf(error)}`);
      }
    }
  }

  /** Each schema comes after those that it refers to. Records still need one that has since been soft-deleted. */
  private async withReferences(path: string, seen: Set<string>): Promise<string[]> {
    if (seen.has(path)) return [];
    if (seen.add(path).size > MOST_REFERENCES) fail(`it refers to more than ${MOST_REFERENCES} others`);
    const { schema, schemaType = 'AVRO', references = [] } = await this.get(path);
    if (schemaType !== 'AVRO') fail(`it is ${schemaType}, and not Avro`);
    const schemas: string[] = [];
    for (const { subject, version } of references)
      schemas.push(
        ...(await this.withReferences(
          `subjects/${encodeURIComponent(subject)}/versions/${Number(version)}?deleted=true`,
          seen,
        )),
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
    if (Math.floor((body?.error_code ?? 0) / 100) === 404) throw new NotFound();
    throw unavailable(`answers with status ${reply.status}, and no schema`);
  }
}
