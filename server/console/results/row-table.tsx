/** Only the rows in view are on the page, so its speed does not depend on how many there are. */
import type { ComponentChildren, JSX } from 'preact';
import { useRef, useState } from 'preact/hooks';
import { cellText, isNumeric } from '../../client/display.js';
import type { Rows, SortKey } from '../../client/types.js';

const ROW_PIXELS = 28;
/** Browsers lay out nothing much taller than this, so beyond it each pixel scrolls more than its share. */
const MOST_PIXELS = 8_000_000;
const LONGEST_CELL = 500;
const WIDEST_COLUMN = 60;

interface Props extends Rows {
  /** Shows the last row first. */
  readonly isReversed?: boolean;
  readonly order?: SortKey;
  onOrder?(key: SortKey | undefined): void;
  /** Shown while there are no rows. */
  readonly children?: ComponentChildren;
}

/** Ascending, then descending, then as the query has it. */
function nextOrder(column: string, order: SortKey | undefined): SortKey | undefined {
  if (order?.column !== column) return { column, descending: false, nullsFirst: false };
  return order.descending ? undefined : { ...order, descending: true };
}

export function RowTable({ columns, rows, isReversed, order, onOrder, children }: Props): JSX.Element {
  const [scrolled, setScrolled] = useState(0);
  const widths = useRef(new Map<string, number>()).current;
  const inView = Math.min(rows.length, Math.ceil(screen.height / ROW_PIXELS));
  const spare = Math.min(MOST_PIXELS, (rows.length - inView) * ROW_PIXELS);
  const first = spare === 0 ? 0 : Math.floor(Math.min(1, scrolled / spare) * (rows.length - inView));
  const above = spare === 0 ? 0 : (first / (rows.length - inView)) * spare;
  const cells = Array.from({ length: inView }, (_, index) => {
    const row = rows[isReversed ? rows.length - 1 - first - index : first + index];
    return columns.map(({ name, type }) => cellText(row[name], type)?.slice(0, LONGEST_CELL));
  });
  // Columns only ever widen, so that they do not jump about as rows change.
  for (const [index, { name, type }] of columns.entries()) {
    const lengths = cells.map((texts) => texts[index]?.length ?? 4);
    widths.set(
      name,
      Math.min(WIDEST_COLUMN, Math.max(widths.get(name) ?? 0, name.length + 2, type.length, ...lengths)),
    );
  }
  const classOf = (type: string): string => (isNumeric(type) ? 'number' : '');

  return (
    <section
      class="card scroller"
      // biome-ignore lint/a11y/noNoninteractiveTabindex: it must be possible to scroll it by keyboard.
      tabIndex={0}
      aria-label="Rows"
      onScroll={({ currentTarget }) => setScrolled(currentTarget.scrollTop)}
    >
      <table class="rows" aria-rowcount={rows.length + 1}>
        <thead>
          <tr>
            {columns.map(({ name, type }) => {
              const direction = order?.column !== name ? undefined : order.descending ? 'descending' : 'ascending';
              return (
                <th
                  key={name}
                  class={classOf(type)}
                  aria-sort={direction}
                  style={{ width: `${(widths.get(name) ?? 0) + 4}ch` }}
                >
                  <button type="button" disabled={!onOrder} onClick={() => onOrder?.(nextOrder(name, order))}>
                    {name}
                    <small>{type}</small>
                  </button>
                </th>
              );
            })}
            <th />
          </tr>
        </thead>
        <tbody>
          <tr style={{ height: `${above}px` }} />
          {cells.map((texts, index) => (
            <tr key={index} aria-rowindex={first + index + 2}>
              {texts.map((text, column) => (
                <td
                  key={column}
                  title={(text?.length ?? 0) > WIDEST_COLUMN ? text : undefined}
                  class={`${classOf(columns[column].type)} ${text === undefined ? 'null' : ''}`}
                >
                  {text ?? 'NULL'}
                </td>
              ))}
              <td />
            </tr>
          ))}
          <tr style={{ height: `${spare - above}px` }} />
        </tbody>
      </table>
      {rows.length === 0 && <div class="empty">{children ?? 'There are no rows.'}</div>}
    </section>
  );
}
