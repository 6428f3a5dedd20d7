/**
 * The forms that a result's rows have had. A replacement that changes the columns ends an *era*, and the log keeps the
 * changes of each era as they were.
 *
 * For a relation, the first instant of the next era takes every row back and gives the new ones. Its rows have the new
 * columns and then the old, of which the gains fill the first and the losses the second.
 */
import { columnKeysOf } from '../../planner/logical/column-keys.js';
import { formatType, type SqlType } from '../../planner/logical/types.js';
import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import { type Batch, filled } from '../../runtime/batch/batch.js';
import { type Column, layoutOf, nulls, storageOf } from '../../runtime/batch/column.js';
import { concat } from '../../runtime/batch/merging.js';
import { withoutTies } from '../../runtime/batch/row-code.js';
import { sorting } from '../../runtime/batch/sorting.js';
import { netInstants } from '../../runtime/operators/net.js';
import type { Era, Form } from '../catalog/definitions.js';

/** `source` is the result as others read it, if they can. */
export function formOf({ kind, columns, unshown, keepsUnshown, orderBy }: PhysicalPlan, source?: Source): Form {
  const own = [
    ...columns.map(({ name, type }) => `${name.toLowerCase()} ${formatType(type)}`),
    ...(keepsUnshown ? unshown : []).map((type, at) => `\0${at} ${formatType(type)}`),
  ];
  return { kind, columns, unshown, keepsUnshown, orderBy, keys: source ? columnKeysOf(source) : own };
}

/** Those of the columns that the log has. */
export function loggedTypes({ columns, unshown, keepsUnshown }: Omit<Form, 'keys'>): SqlType[] {
  return [...columns.map(({ type }) => type), ...(keepsUnshown ? unshown : [])];
}

export function isSameForm(a: Form, b: Form): boolean {
  const [these, those] = [a, b].map(({ columns, unshown, keys, orderBy }) =>
    JSON.stringify([columns, unshown, keys, orderBy]),
  );
  return these === those;
}

/** Whole instants of logged changes, netted and in the order that subscribers are promised. */
export function nettedIn(form: Form, batch: Batch): Batch {
  const layout = layoutOf(loggedTypes(form));
  const orderBy = form.orderBy.filter(({ column }) => column < layout.length);
  return batch.size > 0 ? netInstants(batch, sorting(layout, withoutTies(layout, orderBy))) : batch;
}

/** The first instant of an era. The rows have the columns of their own forms. */
export function turnOfEra(time: number, losses: Batch, before: Form, gains: Batch, after: Form): Batch {
  const none = (form: Form, size: number): Column[] => loggedTypes(form).map((type) => nulls(storageOf(type), size));
  const weights = losses.weight.subarray(0, losses.size).map((weight) => -weight);
  const all = concat(
    [
      losses.withWeights(weights).withColumns([...none(after, losses.size), ...losses.columns]),
      gains.withColumns([...gains.columns, ...none(before, gains.size)]),
    ].filter(({ size }) => size > 0),
  );
  return all.withTimes(filled(all.size, time), 'never');
}

export class Forms {
  constructor(
    readonly present: Form,
    readonly eras: readonly Era[] = [],
  ) {}

  /** The first instant of the present era. */
  get since(): number {
    return this.eras.at(-1)?.until ?? -Infinity;
  }

  at(time: number): Form {
    return this.eras.find(({ until }) => time < until)?.form ?? this.present;
  }

  /** The first instant after `time` that begins an era. */
  turnAfter(time: number): number {
    return this.eras.find(({ until }) => time < until)?.until ?? Infinity;
  }

  /** The first instant from which it has always had these columns. */
  withColumnsSince(keys: readonly string[]): number {
    return this.eras.findLast(({ form }) => !keys.every((key) => form.keys.includes(key)))?.until ?? -Infinity;
  }

  /** With another form from `time` on. Without a time, nothing has been published in the present one. */
  followedBy(form: Form, time?: number): Forms {
    if (isSameForm(form, this.present)) return this;
    return new Forms(form, time === undefined ? this.eras : [...this.eras, { until: time, form: this.present }]);
  }

  /** The losses and the gains of a piece of the log that begins an era, each in its own form. */
  split(piece: Batch): { readonly losses: Batch; readonly gains: Batch } | undefined {
    const { length } = this.at(piece.start[0]).keys;
    if (piece.columns.length === length) return undefined;
    const part = (sign: number, columns: readonly Column[]): Batch =>
      piece.withColumns(columns).filter((row) => sign * piece.weight[row] > 0);
    return { losses: part(-1, piece.columns.slice(length)), gains: part(1, piece.columns.slice(0, length)) };
  }

  /** A piece of the log, with the columns that the result has at `time`. */
  pieceAt(piece: Batch, time = Infinity): Batch {
    const start = piece.start[0];
    if (start > this.since) return piece;
    const parts = this.split(piece);
    if (!parts) return this.convert(piece, start, time);
    const both = [this.convert(parts.losses, start - 1, time), this.convert(parts.gains, start, time)];
    return nettedIn(this.at(time), concat(both.filter(({ size }) => size > 0)));
  }

  /** Rows of the form at one time, in that of a later. A column that was not there all the while is NULL. */
  convert(batch: Batch, from: number, to: number): Batch {
    const [first, last] = [this.at(from), this.at(to)];
    if (first === last) return batch;
    const between = this.eras.filter(({ until }) => from < until && until <= to).map(({ form }) => form);
    const isKept = (key: string): boolean => between.every(({ keys }) => keys.includes(key));
    const positions = last.keys.map((key) => (isKept(key) ? first.keys.indexOf(key) : -1));
    return withColumnsAt(batch, positions, loggedTypes(last));
  }

  /** Rows of the present form, as a query sees them that reads this version. */
  asVersion(batch: Batch, source: Source): Batch {
    const positions = columnKeysOf(source).map((key) => this.present.keys.indexOf(key));
    return withColumnsAt(
      batch,
      positions,
      source.columns.map(({ type }) => type),
    );
  }
}

export function withColumnsAt(batch: Batch, positions: readonly number[], types: readonly SqlType[]): Batch {
  return batch.withColumns(positions.map((at, own) => batch.columns[at] ?? nulls(storageOf(types[own]), batch.size)));
}
