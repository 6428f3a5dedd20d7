import type { JSX } from 'preact';
import { useEffect, useRef, useState } from 'preact/hooks';
import type { Client } from '../../client/client.js';
import type { Problem } from '../../client/error.js';
import type { StatementResult, StreamInfo } from '../../client/types.js';
import { examplesFor } from '../editor/examples.js';
import { checkScript, type Outcome, runScript } from '../editor/script.js';
import { SqlEditor } from '../editor/sql-editor.js';
import { linkTo } from '../hooks.js';
import { PlanGraph } from '../plan/plan-graph.js';
import { QueryView } from '../results/query-view.js';
import { RowTable } from '../results/row-table.js';

const CHECK_MILLIS = 700;

interface Props {
  readonly client: Client;
  readonly streams: readonly StreamInfo[];
  readonly hidden: boolean;
}

/** If this fails, the server drops the query by itself. */
function discard(outcome: Outcome | undefined): void {
  if (outcome?.isTemporary) outcome.query?.stop().catch(() => undefined);
}

export function EditorPage({ client, streams, hidden }: Props): JSX.Element {
  const examples = examplesFor(streams);
  const [text, setText] = useState(() => localStorage.getItem('weir-sql') ?? examples[0].sql);
  const [outcome, setOutcome] = useState<Outcome>();
  const [marked, setMarked] = useState<{ text: string; problem?: Problem }>();
  const [phase, setPhase] = useState<'starting' | 'started' | 'stopped'>('stopped');
  const runs = useRef(0);
  const problem = marked?.text === text ? marked.problem : undefined;

  useEffect(() => {
    localStorage.setItem('weir-sql', text);
    const timer = setTimeout(async () => {
      const found = await checkScript(client, text);
      if (found) setMarked({ text, problem: found });
    }, CHECK_MILLIS);
    return () => clearTimeout(timer);
  }, [text, client]);

  async function run(sql: string): Promise<void> {
    const mine = ++runs.current;
    stop();
    setText(sql);
    setPhase('starting');
    const next = await runScript(client, sql);
    if (mine !== runs.current) return discard(next);
    setOutcome(next);
    setMarked({ text: sql, problem: next.problem });
    setPhase('started');
  }

  function stop(): void {
    if (phase === 'started') discard(outcome);
    setPhase('stopped');
  }

  const shown = problem ?? outcome?.problem;
  const last = outcome?.query ? undefined : outcome?.results.findLast(({ rows }) => rows);
  return (
    <main class="split" hidden={hidden}>
      <aside>
        <h2>Examples</h2>
        {examples.map(({ title, sql }) => (
          <button type="button" class="item" key={title} onClick={() => run(sql)}>
            {title}
          </button>
        ))}
        <h2>Streams and tables</h2>
        {streams.length === 0 && (
          <p class="quiet">None yet. To read a Kafka topic: CREATE STREAM orders WITH (topic = 'orders')</p>
        )}
        {streams.map(({ name, columns }) => (
          <a class="item" key={name} href={linkTo('catalog', name)}>
            {name}
            <small>{columns.map((column) => column.name).join(', ')}</small>
          </a>
        ))}
      </aside>
      <section>
        <SqlEditor text={text} problem={problem} streams={streams} onChange={setText} onRun={run} />
        <div class="bar">
          <button type="button" class="primary" onClick={() => run(text)}>
            Run
          </button>
          <button type="button" disabled={phase !== 'started' || !outcome?.isTemporary} onClick={stop}>
            Stop
          </button>
          <span class="quiet">
            {phase === 'starting'
              ? 'Running…'
              : 'Ctrl+Enter runs. To keep a query running, write CREATE STREAM name AS before it.'}
          </span>
        </div>
        {shown && (
          <p class="note bad" role="alert">
            {shown.line && `Line ${shown.line}, column ${shown.column}: `}
            {shown.message} {shown.hint}
          </p>
        )}
        <Messages results={outcome?.results ?? []} />
        {outcome?.query && (
          <QueryView key={outcome.query.id} client={client} query={outcome.query} isStopped={phase !== 'started'} />
        )}
        {last?.plan && <PlanGraph plan={last.plan} />}
        {last && !last.plan && <RowTable columns={last.columns ?? []} rows={last.rows ?? []} />}
        {!outcome && (
          <p class="card empty">
            Run the query above, or pick an example. Its result appears here, and stays up to date.
          </p>
        )}
      </section>
    </main>
  );
}

function Messages({ results }: { results: readonly StatementResult[] }): JSX.Element {
  const warnings = results.flatMap(({ id, warnings: own = [], rejected = [] }) => [
    ...(id ? [] : own),
    ...rejected.map(({ message }) => `A row was set aside: ${message}.`),
  ]);
  const messages = results.flatMap(({ message }) => message ?? []);
  return (
    <>
      {messages.length > 0 && <p class="note">{messages.join(' ')}</p>}
      {warnings.length > 0 && <p class="note warn">{warnings.join(' ')}</p>}
    </>
  );
}
