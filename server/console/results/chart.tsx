/** Lines where the rows have a time or there is only one, and bars otherwise. */
import type { JSX } from 'preact';
import { useRef, useState } from 'preact/hooks';
import { cellText, isNumeric } from '../../client/display.js';
import { END_OF_TIME } from '../../client/query.js';
import type { AnyRow, Column, Rows, Schema } from '../../client/types.js';
import { LineChart, type Point } from './line-chart.js';

const MOST_BARS = 25;
const MOST_POINTS = 2000;

interface Props extends Rows, Pick<Schema, 'kind'> {
  readonly time: number | null;
}

function Choice({
  label,
  names,
  chosen,
  onChoose,
}: {
  label: string;
  names: readonly string[];
  chosen?: string;
  onChoose(name: string): void;
}): JSX.Element {
  return (
    <label>
      {label}{' '}
      <select value={chosen ?? ''} onChange={({ currentTarget }) => onChoose(currentTarget.value)}>
        {names.map((name) => (
          <option key={name} value={name}>
            {name || 'nothing'}
          </option>
        ))}
      </select>
    </label>
  );
}

export function Chart({ kind, columns, rows, time }: Props): JSX.Element {
  const numbers = columns.filter(({ type }) => isNumeric(type));
  const clock = columns.find(({ type }) => type === 'TIMESTAMP' || type === 'DATE');
  const labels = columns.filter((column) => column !== clock);
  const [valueName, setValue] = useState(numbers.at(0)?.name);
  const [labelName, setLabel] = useState(clock ? '' : columns.find(({ type }) => !isNumeric(type))?.name);
  const history = useRef<Point[]>([]).current;
  const [value, label] = [valueName, labelName].map((wanted) => columns.find(({ name }) => name === wanted));
  if (!value) return <p class="card empty">A chart needs a column of numbers.</p>;
  const labelOf = (row: AnyRow): string => (label ? (cellText(row[label.name], label.type) ?? 'NULL') : value.name);
  const pointOf = (row: AnyRow, at: number): Point => ({
    at,
    series: labelOf(row),
    value: row[value.name] === null ? null : Number(row[value.name]),
  });

  const isOneRow = !clock && kind === 'relation' && !label && rows.length <= 1;
  if (isOneRow && rows.length > 0 && time !== null && time < END_OF_TIME && time !== history.at(-1)?.at)
    history.push(pointOf(rows[0], time));
  if (history.length > MOST_POINTS) history.shift();
  const timed =
    clock &&
    rows
      .slice(-MOST_POINTS)
      .flatMap((row) => (row[clock.name] === null ? [] : pointOf(row, Date.parse(String(row[clock.name])))));
  const points = timed ?? (isOneRow && history.length > 1 ? history : undefined);
  const bars = kind === 'events' ? rows.slice(-MOST_BARS).reverse() : rows.slice(0, MOST_BARS);
  const drawn = points ? MOST_POINTS : MOST_BARS;

  function chooseValue(name: string): void {
    history.length = 0;
    setValue(name);
  }

  return (
    <div class="card chart">
      <div class="bar">
        <Choice label="Show" names={numbers.map(({ name }) => name)} chosen={value.name} onChoose={chooseValue} />
        <Choice label="by" names={['', ...labels.map(({ name }) => name)]} chosen={label?.name} onChoose={setLabel} />
        {rows.length > drawn && <span class="quiet">Only {drawn.toLocaleString('en-US')} of the rows are drawn.</span>}
      </div>
      {points ? <LineChart points={points} /> : <Bars rows={bars} value={value} labelOf={labelOf} />}
    </div>
  );
}

function Bars({
  rows,
  value,
  labelOf,
}: {
  rows: readonly AnyRow[];
  value: Column;
  labelOf(row: AnyRow): string;
}): JSX.Element {
  const amounts = rows.map((row) => Number(row[value.name]));
  const [least, most] = [Math.min(0, ...amounts), Math.max(0, ...amounts)];
  const percent = (amount: number): string => `${(100 * amount) / (most - least || 1)}%`;
  return (
    <div class="bars">
      {rows.map((row, index) => (
        <div key={index}>
          <span>{labelOf(row)}</span>
          <span>
            <i
              style={{
                marginLeft: percent(Math.min(0, amounts[index]) - least),
                width: percent(Math.abs(amounts[index])),
              }}
            />
          </span>
          <span>{cellText(row[value.name], value.type) ?? 'NULL'}</span>
        </div>
      ))}
    </div>
  );
}
