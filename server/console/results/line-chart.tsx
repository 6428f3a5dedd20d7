import type { JSX } from 'preact';
import { useLayoutEffect, useRef } from 'preact/hooks';
import uPlot from 'uplot';

const COLOURS = ['#1f8fc4', '#e07b26', '#2fa66a', '#c9508c', '#8a6fd6', '#b59b14', '#d1493f', '#6d8a96'];
const LEGEND_PIXELS = 36;

export interface Point {
  /** Epoch milliseconds. */
  readonly at: number;
  readonly series: string;
  readonly value: number | null;
}

export function LineChart({ points }: { points: readonly Point[] }): JSX.Element {
  const [host, plot] = [useRef<HTMLDivElement>(null), useRef<uPlot | null>(null)];
  const all = [...new Set(points.map(({ series }) => series))].sort();
  const names = all.slice(0, COLOURS.length);
  // Points of one series at one time each get a place of their own.
  const drawn = points.filter(({ series }) => names.includes(series)).sort((a, b) => a.at - b.at);
  const data: uPlot.AlignedData = [
    drawn.map(({ at }) => at / 1000),
    ...names.map((name) => drawn.map(({ series, value }) => (series === name ? value : null))),
  ];

  useLayoutEffect(() => {
    const element = host.current as HTMLElement;
    const size = (): { width: number; height: number } => ({
      width: element.clientWidth,
      height: Math.max(120, element.clientHeight - LEGEND_PIXELS),
    });
    const [text, line] = ['--quiet', '--line'].map((name) => getComputedStyle(element).getPropertyValue(name));
    const axis = { stroke: text, grid: { stroke: line, width: 1 }, ticks: { stroke: line } };
    const chart = new uPlot(
      {
        ...size(),
        tzDate: (seconds) => uPlot.tzDate(new Date(1000 * seconds), 'Etc/UTC'),
        cursor: { drag: { x: false, y: false } },
        axes: [axis, { ...axis, size: 70 }],
        series: [
          { label: 'UTC' },
          ...names.map((label, index) => ({ label, stroke: COLOURS[index], width: 2, spanGaps: true })),
        ],
      },
      data,
      element,
    );
    plot.current = chart;
    const resizing = new ResizeObserver(() => chart.setSize(size()));
    resizing.observe(element);
    return () => {
      resizing.disconnect();
      chart.destroy();
    };
  }, [JSON.stringify(names), document.documentElement.dataset.theme]);
  useLayoutEffect(() => plot.current?.setData(data));

  return (
    <>
      {all.length > names.length && (
        <p class="quiet">
          Only {names.length} of {all.length} lines are drawn.
        </p>
      )}
      <div class="lines" ref={host} />
    </>
  );
}
