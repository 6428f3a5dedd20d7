/** Making one batch of several. */
import { Batch, NO_ROWS } from './batch.js';
import { type Column, NumberColumn, TextColumn } from './column.js';
import { orderByStart } from './sorting.js';

/** Up to this many batches, looking at the head of each is faster than merging them in pairs. */
const MOST_ZIPPED = 6;

export function concat(parts: readonly Batch[]): Batch {
  const batches = parts.filter(({ size }) => size > 0);
  return batches.length <= 1 ? (batches[0] ?? NO_ROWS) : assemble(batches);
}

/** In time order. Within an instant, rows keep the order that they were given in. */
export function merge(parts: readonly Batch[]): Batch {
  const batches = parts.filter(({ size }) => size > 0);
  if (batches.length === 0) return NO_ROWS;
  if (batches.length > 1 && batches.length <= MOST_ZIPPED && batches.every(isInOrder))
    return assemble(batches, zipped(batches));
  const size = sizeOf(batches);
  const starts = batches.length === 1 ? batches[0].start : floatsOf(batches, ({ start }) => start);
  const order = orderByStart(starts, size);
  if (!order) return concat(batches);
  if (batches.length === 1) return batches[0].gather(order);
  const places = new Int32Array(size);
  for (let place = 0; place < size; place++) places[order[place]] = place;
  return assemble(batches, places);
}

function isInOrder({ size, start }: Batch): boolean {
  for (let row = 1; row < size; row++) if (start[row] < start[row - 1]) return false;
  return true;
}

/** The places of the rows, found an instant at a time. */
function zipped(batches: readonly Batch[]): Int32Array {
  const places = new Int32Array(sizeOf(batches));
  const taken = new Int32Array(batches.length);
  for (let place = 0, time = -Infinity; place < places.length; ) {
    let next = Infinity;
    let first = 0;
    for (let each = 0; each < batches.length; each++) {
      const { size, start } = batches[each];
      let row = taken[each];
      while (row < size && start[row] <= time) places[first + row++] = place++;
      if (row < size && start[row] < next) next = start[row];
      taken[each] = row;
      first += size;
    }
    time = next;
  }
  return places;
}

function sizeOf(batches: readonly Batch[]): number {
  return batches.reduce((sum, batch) => sum + batch.size, 0);
}

/** `places` says where each row goes, counting through all the batches. Without it they are laid end to end. */
function assemble(batches: readonly Batch[], places?: Int32Array): Batch {
  const [{ ends, weights, columns }] = batches;
  const floats = (of: (batch: Batch) => Float64Array): Float64Array => floatsOf(batches, of, places);
  return new Batch(
    sizeOf(batches),
    floats(({ start }) => start),
    typeof ends === 'string' && batches.every((batch) => batch.ends === ends) ? ends : floats(({ end }) => end),
    batches.every((batch) => batch.weights === 'once') ? weights : floats(({ weight }) => weight),
    columns.map(({ storage }, index): Column => (storage === 'text' ? textsOf : numbersOf)(batches, index, places)),
  );
}

function floatsOf(batches: readonly Batch[], of: (batch: Batch) => Float64Array, places?: Int32Array): Float64Array {
  const values = new Float64Array(sizeOf(batches));
  let at = 0;
  for (const batch of batches) {
    const { size } = batch;
    const part = of(batch);
    if (places) for (let row = 0; row < size; row++) values[places[at + row]] = part[row];
    else values.set(part.length === size ? part : part.subarray(0, size), at);
    at += size;
  }
  return values;
}

function numbersOf(batches: readonly Batch[], index: number, places?: Int32Array): NumberColumn {
  const column = new NumberColumn(floatsOf(batches, ({ columns }) => (columns[index] as NumberColumn).values, places));
  let at = 0;
  for (const { columns, size } of batches) {
    const part = columns[index] as NumberColumn;
    if (part.wide) for (let row = 0; row < size; row++) column.copy(places?.[at + row] ?? at + row, part, row);
    at += size;
  }
  return column;
}

function textsOf(batches: readonly Batch[], index: number, places?: Int32Array): TextColumn {
  const parts = batches.map(({ columns }) => columns[index] as TextColumn);
  const extents = parts.every(({ bytes }) => bytes === parts[0].bytes)
    ? undefined
    : parts.map((part, each) => part.extent(batches[each].size));
  const bytes = extents ? Buffer.allocUnsafeSlow(extents.reduce((sum, { length }) => sum + length, 0)) : parts[0].bytes;
  const [starts, lengths] = [new Int32Array(sizeOf(batches)), new Int32Array(sizeOf(batches))];
  let [at, offset] = [0, 0];
  for (const [each, part] of parts.entries()) {
    const { size } = batches[each];
    const moved = extents ? new Int32Array(size) : part.starts;
    if (extents) offset = part.copyTo(extents[each], bytes, offset, moved);
    for (let row = 0; row < size; row++) {
      const place = places ? places[at + row] : at + row;
      starts[place] = moved[row];
      lengths[place] = part.lengths[row];
    }
    at += size;
  }
  return new TextColumn(bytes, starts, lengths);
}
