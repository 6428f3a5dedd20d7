/** Gives a keyed table's new row the values that its update left out. `formats/unchanged.ts` says how they are marked. */
import { type Column, TextColumn } from '../batch/column.js';
import { isMarked, markedName, markMayBeNull, REPEAT_VALUES } from '../formats/unchanged.js';
import { NONE } from '../state/vectors.js';

/** An array that PostgreSQL keeps outside its row for its own size is longer than this, as JSON. */
const LONG_ARRAY = 400;
const OPEN_BRACKET = 0x5b;

/** The positions of the columns in which some row is marked. */
export function markedColumns(columns: readonly Column[], rows: number): number[] {
  return [...columns.keys()].filter((index) => {
    const column = columns[index];
    if (column instanceof TextColumn) for (let row = 0; row < rows; row++) if (isMarked(column, row)) return true;
    return false;
  });
}

/** `earlier` is the slot of the key's last row, if it has one. Gives a notice if the value may now be wrong. */
export function keepEarlier(column: TextColumn, slot: number, earlier: number): string | undefined {
  if (!isMarked(column, slot)) return undefined;
  let notice: string | undefined;
  if (markMayBeNull(column, slot)) {
    if (
      earlier !== NONE &&
      column.lengths[earlier] > LONG_ARRAY &&
      column.bytes[column.starts[earlier]] === OPEN_BRACKET
    )
      notice = `${markedName(column, slot)}: a long array became NULL in an update, which is also what Debezium writes for one that did not change; ${REPEAT_VALUES}`;
  } else if (earlier === NONE) {
    notice = `${markedName(column, slot)} is NULL in a row whose update left that value out, since no earlier row of its key was read; ${REPEAT_VALUES}`;
  } else {
    column.copy(slot, column, earlier);
    return undefined;
  }
  column.clear(slot);
  return notice;
}
