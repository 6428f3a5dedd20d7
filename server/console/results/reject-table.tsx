import type { JSX } from 'preact';
import type { Rejects } from '../../client/types.js';

function placeOf({ line, partition, offset }: Rejects['rejects'][number]): string {
  if (line) return `line ${line}`;
  if (partition !== undefined) return `partition ${partition}, offset ${offset}`;
  return offset === undefined ? 'in the query' : `record ${offset}`;
}

export function RejectTable({ rejects }: Pick<Rejects, 'rejects'>): JSX.Element {
  if (rejects.length === 0) return <p class="card empty">Nothing has been set aside.</p>;
  return (
    <div class="card scroller">
      <table class="rejects">
        <thead>
          <tr>
            <th>Where</th>
            <th>Why</th>
            <th>Record</th>
          </tr>
        </thead>
        <tbody>
          {rejects.map((reject, index) => (
            <tr key={index}>
              <td>{placeOf(reject)}</td>
              <td>{reject.message}</td>
              <td>{reject.record}</td>
            </tr>
          ))}
        </tbody>
      </table>
    </div>
  );
}
