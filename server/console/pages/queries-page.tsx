import type { JSX } from 'preact';
import { useMemo, useState } from 'preact/hooks';
import type { Client } from '../../client/client.js';
import { RemoteQuery } from '../../client/remote-query.js';
import type { QueryStatus } from '../../client/types.js';
import { linkTo, usePolled } from '../hooks.js';
import { QueryView } from '../results/query-view.js';

export function QueriesPage({ client, chosen }: { client: Client; chosen?: string }): JSX.Element {
  const queries = usePolled(() => client.queries(), [client]).value;
  const shown = queries?.find(({ name }) => name === chosen) ?? queries?.at(0);
  return (
    <main class="split">
      <aside>
        <h2>Queries</h2>
        {queries?.map(({ id, name, status, kind, sink }) => (
          <a class="item" key={id} href={linkTo('queries', name)} aria-current={id === shown?.id ? 'page' : undefined}>
            {name}
            <small class={status === 'failed' ? 'bad' : ''}>
              {sink ? `sink to ${sink.connector}` : kind}, {status}
            </small>
          </a>
        ))}
      </aside>
      {shown ? (
        <QueryDetails key={shown.id} client={client} status={shown} />
      ) : (
        <section>{queries && <p class="card empty">No query is running. Start one in the editor.</p>}</section>
      )}
    </main>
  );
}

function QueryDetails({ client, status }: { client: Client; status: QueryStatus }): JSX.Element {
  const query = useMemo(() => new RemoteQuery(client, status, 'now'), [client]);
  const [refusal, setRefusal] = useState<Error>();
  function drop(): void {
    if (confirm(`Drop ${status.name} and its state?`))
      client.request('DELETE', `/v1/queries/${status.id}`).catch(setRefusal);
  }
  return (
    <section>
      <div class="bar">
        <h1 class="grow">{status.name}</h1>
        <button type="button" onClick={drop}>
          Drop
        </button>
      </div>
      {refusal && (
        <p class="note bad" role="alert">
          {refusal.message}
        </p>
      )}
      <pre class="card">{status.sql}</pre>
      <QueryView client={client} query={query} isStopped={false} />
    </section>
  );
}
