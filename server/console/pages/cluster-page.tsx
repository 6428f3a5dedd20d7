import type { JSX } from 'preact';
import type { Client } from '../../client/client.js';
import type { NodeStatus } from '../../client/types.js';
import { bytesText, compact } from '../figures.js';
import { linkTo, usePolled } from '../hooks.js';

export function ClusterPage({ client, chosen }: { client: Client; chosen?: string }): JSX.Element {
  const cluster = usePolled(() => client.cluster(), [client]).value;
  const shown = cluster?.nodes.find(({ id }) => id === chosen) ?? cluster?.nodes[0];
  return (
    <main class="split">
      <aside>
        <h2>{cluster?.name ? `Nodes of ${cluster.name}` : 'Nodes'}</h2>
        {cluster?.nodes.map(({ id, host, coordinates, tasks }) => (
          <a class="item" key={id} href={linkTo('cluster', id)} aria-current={id === shown?.id ? 'page' : undefined}>
            {host}
            <small>
              {id}, {cluster.name && coordinates ? 'coordinator, ' : ''}
              {tasks.length} {tasks.length === 1 ? 'task' : 'tasks'}
            </small>
          </a>
        ))}
      </aside>
      <section>{shown && <NodeTasks node={shown} />}</section>
    </main>
  );
}

function NodeTasks({ node: { host, workers, tasks } }: { node: NodeStatus }): JSX.Element {
  return (
    <>
      <div class="bar">
        <h1 class="grow">{host}</h1>
        {workers} {workers === 1 ? 'worker' : 'workers'}
      </div>
      {tasks.length === 0 ? (
        <p class="card empty">It has no tasks.</p>
      ) : (
        <div class="card scroller">
          <table class="listing">
            <thead>
              <tr>
                {['Query', 'Component', 'Task', 'Rows in', 'Rows stored', 'State'].map((title) => (
                  <th key={title}>{title}</th>
                ))}
              </tr>
            </thead>
            <tbody>
              {tasks.map(({ query, sharedWith, component, task, rowsIn, rowsStored, stateBytes }) => (
                <tr key={`${query} ${component} ${task}`}>
                  <td>
                    <a href={linkTo('queries', query)}>{query}</a>
                    {sharedWith > 0 && ` and ${sharedWith} more`}
                  </td>
                  <td>{component}</td>
                  <td>{task}</td>
                  <td>{compact(rowsIn)}</td>
                  <td>{compact(rowsStored)}</td>
                  <td>{bytesText(stateBytes)}</td>
                </tr>
              ))}
            </tbody>
          </table>
        </div>
      )}
    </>
  );
}
