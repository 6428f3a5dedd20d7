/** A running query: its rows, a chart of them, its plan, and what it has set aside. */
import type { JSX } from 'preact';
import { useRef, useState } from 'preact/hooks';
import type { Client } from '../../client/client.js';
import { counted, latenessNotes, timeText, whyEmpty } from '../../client/display.js';
import type { LiveRows } from '../../client/live-rows.js';
import type { RemoteQuery } from '../../client/remote-query.js';
import type { QueryStatus, Rejects, SortKey } from '../../client/types.js';
import { useLive, usePolled } from '../hooks.js';
import { PlanGraph } from '../plan/plan-graph.js';
import { AdaptationList } from './adaptation-list.js';
import { Chart } from './chart.js';
import { RejectTable } from './reject-table.js';
import { RowTable } from './row-table.js';
import { Tabs } from './tabs.js';

const TABS = ['Table', 'Chart', 'Plan', 'Adaptations', 'Set aside'] as const;

interface Props {
  readonly client: Client;
  readonly query: RemoteQuery;
  readonly isStopped: boolean;
}

interface Report {
  readonly status: QueryStatus;
  readonly rejects: Rejects['rejects'];
  readonly missed: number;
}

async function reportOn(client: Client, query: RemoteQuery): Promise<Report> {
  const status = await query.status();
  // What a request to an embedded stream had rejected never reaches the query, so only the stream counts it.
  const lists = await Promise.all([query.rejects(), ...status.inputs.map(({ name }) => client.rejects(name))]);
  const aside = lists.map(({ count, missed = 0 }) => count - missed);
  const setAside = aside.reduce((sum, count) => sum + count, 0);
  const inputs = status.inputs.map((input, index) => ({ ...input, setAside: aside[index + 1] }));
  // A source also lists the rows that other queries have missed.
  const rejects = lists.flatMap((list, index) =>
    index === 0 ? list.rejects : list.rejects.filter(({ missed }) => !missed),
  );
  return { status: { ...status, inputs, setAside }, rejects, missed: lists[0].missed ?? 0 };
}

function stateOf(live: LiveRows | undefined, isStopped: boolean): string {
  if (isStopped) return 'stopped';
  return live?.state === 'ended' ? 'finished' : (live?.state ?? 'connecting');
}

export function QueryView({ client, query, isStopped }: Props): JSX.Element {
  const live = useLive(query);
  const last = useRef<Report | undefined>(undefined);
  const polled = usePolled(async () => (isStopped ? last.current : reportOn(client, query)), [query, isStopped]);
  last.current = polled.value ?? last.current;
  const { status, rejects = [], missed = 0 } = last.current ?? {};
  const [tab, setTab] = useState<(typeof TABS)[number]>('Table');
  const [order, setOrder] = useState<SortKey>();
  const { kind, columns } = query;
  const rows = live?.rows ?? [];
  const state = stateOf(live, isStopped);
  const trouble =
    live?.error?.message ?? (status?.status === 'retrying' || status?.status === 'paused' ? status.message : undefined);
  const reasons = status
    ? [...whyEmpty(status), ...rejects.slice(0, 1).map(({ message }) => `The first that was set aside: ${message}.`)]
    : [];

  function sortBy(key: SortKey | undefined): void {
    setOrder(key);
    live?.orderBy(key && [key]);
  }

  return (
    <>
      {trouble && (
        <p class="note bad" role="alert">
          {trouble}
        </p>
      )}
      {(status?.warnings ?? query.warnings).map((warning) => (
        <p class="note warn" key={warning}>
          {warning}
        </p>
      ))}
      {status && state === 'live' && (
        <p class="note quiet">
          {[...(rows.length > 0 && status.waiting ? [status.waiting.reason] : []), ...latenessNotes(status)].join(' ')}
        </p>
      )}
      <div class="bar">
        <Tabs
          names={TABS}
          chosen={tab}
          onChoose={(name) => setTab(name)}
          badges={{ 'Set aside': (status?.setAside ?? 0) + missed }}
        />
        <span class="grow quiet summary">
          {counted(rows.length, kind === 'events' ? 'event' : 'row')} {timeText(live?.time ?? null)}
        </span>
        <span class={`state ${state}`} role="status">
          {state}
        </span>
      </div>
      <div class="panel" role="tabpanel" aria-label={tab}>
        {tab === 'Table' && (
          <RowTable
            columns={columns}
            rows={rows}
            isReversed={kind === 'events' && !order}
            order={order}
            onOrder={sortBy}
          >
            <strong>There are no rows to show.</strong>
            {reasons.map((reason) => (
              <p key={reason}>{reason}</p>
            ))}
            {status?.status === 'finished' && kind === 'relation' && (
              <p>To see what it held along the way, put the query inside ISTREAM( … ).</p>
            )}
          </RowTable>
        )}
        {tab === 'Chart' && <Chart kind={kind} columns={columns} rows={rows} time={live?.time ?? null} />}
        {tab === 'Plan' && status && (
          <PlanGraph plan={status.plan} measured={{ earlier: polled.earlier?.status.plan, seconds: polled.seconds }} />
        )}
        {tab === 'Adaptations' && status && (
          <AdaptationList adaptations={status.adaptations} settings={status.settings} />
        )}
        {tab === 'Set aside' && <RejectTable rejects={rejects} />}
      </div>
    </>
  );
}
