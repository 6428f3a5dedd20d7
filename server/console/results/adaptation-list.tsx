import type { JSX } from 'preact';
import { timeText } from '../../client/display.js';
import type { Adaptation, QueryStatus, WindowSettings } from '../../client/types.js';
import { compact } from '../figures.js';

const UNITS = [
  ['h', 3_600_000],
  ['min', 60_000],
  ['s', 1000],
  ['ms', 1],
] as const;

function windowText({ stream, kind, value }: WindowSettings['windows'][number]): string {
  const [unit, millis] = UNITS.find(([, each]) => value >= each) ?? UNITS[3];
  return `${stream}: ${kind.toUpperCase()} ${kind === 'rows' ? compact(value) : `${compact(value / millis)} ${unit}`}`;
}

/** The latest first. */
export function AdaptationList({ adaptations, settings }: Pick<QueryStatus, 'adaptations' | 'settings'>): JSX.Element {
  return (
    <div class="adaptations">
      {settings && <p class="card">Elastic windows now: {settings.windows.map(windowText).join(', ')}.</p>}
      {adaptations.length === 0 && <p class="card empty">This query has had the same plan all along.</p>}
      {adaptations.toReversed().map((adaptation) => (
        <Entry key={adaptation.number} {...adaptation} />
      ))}
    </div>
  );
}

function Entry({
  number,
  state,
  method,
  reason,
  problem,
  from,
  to,
  since,
  progress,
  ...figures
}: Adaptation): JSX.Element {
  return (
    <article class="card">
      <h3>
        {number}. {method}{' '}
        <span class="quiet">
          {state} {since !== undefined && timeText(since)}
        </span>
      </h3>
      {state === 'running' && <progress value={progress} aria-label="Progress" />}
      <p>
        {reason} {problem}
      </p>
      <p class="quiet">
        Paused for {compact(figures.pauseMillis)} ms. {compact(figures.rowsMoved)} rows moved, and{' '}
        {compact(figures.rowsStayed)} stayed.
      </p>
      <details>
        <summary>Old plan</summary>
        <pre>{from}</pre>
      </details>
      <details>
        <summary>New plan</summary>
        <pre>{to}</pre>
      </details>
    </article>
  );
}
