import type { JSX } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import type { Client } from '../../client/client.js';
import { counted, timeText } from '../../client/display.js';
import type { Rows, StreamInfo } from '../../client/types.js';
import { compact, rateOf } from '../figures.js';
import { linkTo, type Polled, usePolled } from '../hooks.js';
import { RejectTable } from '../results/reject-table.js';
import { RowTable } from '../results/row-table.js';

interface Props {
  readonly client: Client;
  readonly streams: Polled<readonly StreamInfo[]>;
  readonly chosen?: string;
}

export function CatalogPage({
  client,
  streams: { value: streams = [], earlier, seconds },
  chosen,
}: Props): JSX.Element {
  const stream = streams.find(({ name }) => name === chosen) ?? streams.at(0);
  const rate = ({ name, rows }: StreamInfo): number | undefined =>
    rateOf(rows, earlier?.find((each) => each.name === name)?.rows, seconds);
  return (
    <main class="split">
      <aside>
        <h2>Streams and tables</h2>
        {streams.map((each) => (
          <a
            class="item"
            key={each.name}
            href={linkTo('catalog', each.name)}
            aria-current={each === stream ? 'page' : undefined}
          >
            {each.name}
            <small>
              {each.connector === 'query'
                ? 'named query'
                : `${each.connector} ${each.kind}, ${compact(rate(each))} rows/s`}
              {!!each.setAside && <span class="bad">, {compact(each.setAside)} set aside</span>}
            </small>
          </a>
        ))}
      </aside>
      {stream ? (
        <StreamDetails key={stream.name} client={client} stream={stream} rate={rate(stream)} />
      ) : (
        <section>
          <p class="card empty">There are no streams or tables yet. Create one in the editor.</p>
        </section>
      )}
    </main>
  );
}

function StreamDetails({ client, stream, rate }: { client: Client; stream: StreamInfo; rate?: number }): JSX.Element {
  const { name, sql, columns, connector, readBy, rows, late, setAside, watermark } = stream;
  const [sample, setSample] = useState<Rows | Error>();
  const rejects = usePolled(() => client.rejects(name), [name]).value;
  useEffect(() => void client.sample(name).then(setSample, setSample), [name, rows === 0]);
  const figures = [
    ['Rows', rows?.toLocaleString('en-US')],
    ['Rows a second', compact(rate)],
    ['Late', late?.toLocaleString('en-US')],
    ['Set aside', setAside?.toLocaleString('en-US')],
    ['Watermark', timeText(watermark ?? null).replace(/^at /, '')],
  ];
  return (
    <section>
      <h1>{name}</h1>
      <pre class="card">{sql}</pre>
      {connector !== 'query' && (
        <dl class="figures card">
          {figures.map(([label, figure]) => (
            <div key={label}>
              <dt>{label}</dt>
              <dd>{figure}</dd>
            </div>
          ))}
        </dl>
      )}
      <p class="quiet links">
        {connector === 'query' && <a href={linkTo('queries', name)}>Watch this query.</a>}
        {readBy.length > 0
          ? 'Read by:'
          : connector === 'file' || connector === 'kafka'
            ? 'No query reads it, so nothing is counted.'
            : ''}
        {readBy.map((reader) => (
          <a key={reader} href={linkTo('queries', reader)}>
            {reader}
          </a>
        ))}
      </p>
      <h2>{connector === 'query' ? 'Some of its rows' : 'Its first rows'}</h2>
      {sample instanceof Error ? (
        <p class="note bad">{sample.message}</p>
      ) : (
        <RowTable columns={columns} rows={sample?.rows ?? []}>
          {sample ? 'It has no rows yet.' : 'Reading…'}
        </RowTable>
      )}
      {!!rejects?.count && (
        <>
          <h2>{counted(rejects.count, 'row')} set aside</h2>
          <RejectTable rejects={rejects.rejects} />
        </>
      )}
    </section>
  );
}
