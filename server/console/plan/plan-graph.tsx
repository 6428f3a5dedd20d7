import type { JSX } from 'preact';
import { useLayoutEffect, useMemo, useRef, useState } from 'preact/hooks';
import { counted } from '../../client/display.js';
import type { ComponentStatus, PlanStatus, TaskStatus } from '../../client/types.js';
import { bytesText, compact, rateOf } from '../figures.js';
import { BOX_WIDTH, layOut } from './layout.js';

const LEAST_SCALE = 0.45;
const NAMES_SHOWN = 3;

interface Measured<Status> {
  readonly earlier?: Status;
  readonly seconds?: number;
}

/** Without `measured`, the plan is not running. */
export function PlanGraph({ plan, measured }: { plan: PlanStatus; measured?: Measured<PlanStatus> }): JSX.Element {
  const { components, networkFactor } = plan;
  const host = useRef<HTMLDivElement>(null);
  const [heights, setHeights] = useState('');
  const [room, setRoom] = useState(0);
  const [isFitted, setFitted] = useState(true);
  const shape = JSON.stringify(components.map(({ inputs }) => inputs));
  const { width, height, boxes, edges } = useMemo(() => {
    const known = heights.split(',').map(Number);
    return layOut(
      components,
      components.map((_, index) => known[index] || 100),
    );
  }, [shape, heights]);
  useLayoutEffect(() =>
    setHeights([...(host.current?.querySelectorAll('article') ?? [])].map((box) => box.offsetHeight).join()),
  );
  useLayoutEffect(() => setRoom(host.current?.closest('section')?.clientWidth ?? 0));
  const scale = isFitted ? Math.max(LEAST_SCALE, Math.min(1, room / width)) : 1;

  return (
    // biome-ignore lint/a11y/noNoninteractiveTabindex: it must be possible to scroll it by keyboard.
    <section class="card scroller plan" tabIndex={0} aria-label="Plan">
      <p class="bar quiet">
        <span class="grow">
          {measured &&
            `Network factor ${compact(networkFactor)}: rows into and out of all tasks, for each row that the query reads or gives.`}
        </span>
        {width > room && (
          <button type="button" onClick={() => setFitted(!isFitted)}>
            {isFitted ? 'Full size' : 'Fit'}
          </button>
        )}
      </p>
      <div
        ref={host}
        style={{
          width: `${width}px`,
          height: `${height}px`,
          transform: `scale(${scale})`,
          marginRight: `${(scale - 1) * width}px`,
          marginBottom: `${(scale - 1) * height}px`,
        }}
      >
        <svg width={width} height={height} role="presentation">
          <marker id="arrow" viewBox="0 0 8 8" refX="8" refY="4" markerWidth="6" markerHeight="6" orient="auto">
            <path d="M0,0L8,4L0,8z" />
          </marker>
          {edges.map(({ path, scheme, x, y }) => (
            <g key={path}>
              <path class="edge" d={path} marker-end="url(#arrow)" />
              <text x={x} y={y - 7}>
                {scheme}
              </text>
            </g>
          ))}
        </svg>
        {components.map((component, index) => (
          <article
            key={component.id}
            style={{ left: `${boxes[index].x}px`, top: `${boxes[index].y}px`, width: `${BOX_WIDTH}px` }}
          >
            <h3>
              #{component.id} {component.strategy && `${component.strategy} join`}{' '}
              {component.role && `(${component.role})`}
              <span>{counted(component.parallelism, 'task')}</span>
            </h3>
            <ul>
              {component.operators.map((operator, position) => (
                <li key={position} title={operator}>
                  {operator}
                </li>
              ))}
            </ul>
            {component.sharedWith && (
              <p class="shared" title={component.sharedWith.names.join(', ')}>
                Shared with {component.sharedWith.names.slice(0, NAMES_SHOWN).join(', ')}
                {component.sharedWith.queries > NAMES_SHOWN &&
                  ` and ${component.sharedWith.queries - NAMES_SHOWN} more`}
              </p>
            )}
            {measured && (
              <Figures component={component} earlier={measured.earlier?.components[index]} seconds={measured.seconds} />
            )}
          </article>
        ))}
      </div>
    </section>
  );
}

function Figures({
  component,
  earlier,
  seconds,
}: { component: ComponentStatus } & Measured<ComponentStatus>): JSX.Element {
  const { tasks, latencyMillis, replicationFactor, skewDegree } = component;
  const total = (of: readonly TaskStatus[], name: Exclude<keyof TaskStatus, 'probeOrders'>): number =>
    of.reduce((sum, task) => sum + (task[name] ?? 0), 0);
  const rate = (name: Exclude<keyof TaskStatus, 'probeOrders'>): string =>
    compact(rateOf(total(tasks, name), earlier && total(earlier.tasks, name), seconds));
  const loads = tasks.map(({ rowsIn, rowsOut }) => rowsIn + rowsOut);
  const spilled = total(tasks, 'spilledBytes');
  const figures = [
    ['Rows a second', `${rate('rowsIn')} in, ${rate('rowsOut')} out`, 'Since the last look'],
    ['Latency', `${compact(latencyMillis)} ms`, 'How long after the sources it reached its latest watermark'],
    [
      'State',
      `${compact(total(tasks, 'rowsStored'))} rows, ${bytesText(total(tasks, 'stateBytes'))}`,
      'In all its tasks',
    ],
    ...(spilled > 0 ? [['On disk', bytesText(spilled), 'The part of its state that has spilled']] : []),
    ['Replication factor', compact(replicationFactor), 'Rows received, for each row that its inputs gave'],
    ['Skew degree', compact(skewDegree), "The busiest task's input, against the mean"],
  ];
  return (
    <dl>
      {figures.map(([label, figure, meaning]) => (
        <div key={label} title={meaning}>
          <dt>{label}</dt>
          <dd>{figure}</dd>
        </div>
      ))}
      <div>
        <dt>Load per task</dt>
        <dd class="loads">
          {tasks.map(({ rowsIn, rowsOut, busyMillis }, task) => (
            <i
              key={task}
              title={`Task ${task}: ${compact(rowsIn)} rows in, ${compact(rowsOut)} out, busy for ${compact(busyMillis)} ms`}
              style={{ height: `${(100 * loads[task]) / Math.max(1, ...loads)}%` }}
            />
          ))}
        </dd>
      </div>
    </dl>
  );
}
