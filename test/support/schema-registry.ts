import { createServer } from 'node:http';
import avro from 'avsc';

export const SECRET = 'a-registry-secret';

/**
 * The two routes of Confluent's registry that a reader needs. `state.lacks` says which ids it does not have just now, and
 * `state.softDeleted` has the subjects that it shows only with `deleted=true`.
 */
export function schemaRegistry() {
  const [answers, named] = [new Map(), {}];
  const state = { isDown: false, lacks: (_id) => false, softDeleted: new Set() };
  let lastId = 0;
  const http = createServer(({ url, headers }, response) => {
    const { pathname, searchParams } = new URL(url, 'http://127.0.0.1');
    const [, route, subject, id] = pathname.split('/');
    const isHidden =
      route === 'schemas'
        ? state.lacks(Number(id))
        : state.softDeleted.has(subject) && searchParams.get('deleted') !== 'true';
    const answer = isHidden ? undefined : answers.get(pathname);
    const isKnown = headers.authorization === `Basic ${btoa(`weir:${SECRET}`)}`;
    response.statusCode = state.isDown ? 503 : !isKnown ? 401 : answer ? 200 : 404;
    response.end(JSON.stringify(response.statusCode === 200 ? answer : { error_code: response.statusCode * 100 + 3 }));
  });
  /** Gives a function that writes a value as a serializer would, and has the schema's `id`. */
  function register(schema, references = []) {
    const id = ++lastId;
    const answer = {
      schema: JSON.stringify(schema),
      references: references.map((subject) => ({ name: subject, subject, version: 1 })),
    };
    answers.set(`/schemas/ids/${id}`, answer).set(`/subjects/${schema.name}/versions/1`, answer);
    const type = avro.Type.forSchema(schema, {
      registry: Object.fromEntries(references.map((name) => [name, named[name]])),
    });
    named[schema.name] = type;
    return Object.assign((value) => Buffer.concat([Buffer.from([0, 0, 0, 0, id]), type.toBuffer(value)]), { id });
  }
  return { http, state, register };
}

export const record = (name, fields) => ({
  type: 'record',
  name,
  fields: Object.entries(fields).map(([field, type]) => ({ name: field, ...(type.aliases ? type : { type }) })),
});
