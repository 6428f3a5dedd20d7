/** What a sink writes of a result whose columns may have changed. */
import type { SinkDefinition } from '../../planner/logical/define-sink.js';
import type { ResultColumn } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { nulls, storageOf } from '../../runtime/batch/column.js';
import { concat } from '../../runtime/batch/merging.js';
import type { KafkaSettings } from '../../runtime/connectors/kafka/settings.js';
import type { Form } from '../catalog/definitions.js';
import { type Forms, withColumnsAt } from '../results/forms.js';
import { createPrinter, type Printer } from '../results/printers.js';
import { shownChanges } from '../results/shown-changes.js';
import { keyOf } from '../storage/keys.js';
import type { Store } from '../storage/store.js';
import type { Destination } from './destination.js';
import { FileDestination } from './file-destination.js';
import { TopicDestination } from './topic-destination.js';

export function showsTheSame(a: Pick<Form, 'columns'>, b: Pick<Form, 'columns'>): boolean {
  return JSON.stringify(a.columns) === JSON.stringify(b.columns);
}

/** Where these columns are among those of a form, or -1. */
export function positionsIn({ columns }: Pick<Form, 'columns'>, wanted: readonly ResultColumn[]): number[] {
  const identityOf = ({ name, type }: ResultColumn): string => JSON.stringify([name.toLowerCase(), type]);
  return wanted.map((column) => columns.findIndex((each) => identityOf(each) === identityOf(column)));
}

/**
 * A piece of the log with the columns that are shown. Where those change, every row is written again. One that is taken back
 * then has its former columns after the others, so that it can be written as it was given.
 */
export function writtenOf(forms: Forms, piece: Batch): Batch {
  const time = piece.start[0];
  const [before, after, parts] = [forms.at(time - 1), forms.at(time), forms.split(piece)];
  if (!parts || showsTheSame(before, after)) return shownChanges(after, forms.pieceAt(piece, time));
  const [losses, gains] = [shownChanges(before, parts.losses), shownChanges(after, parts.gains)];
  const types = after.columns.map(({ type }) => type);
  const { columns } = withColumnsAt(losses, positionsIn(before, after.columns), types);
  const none = before.columns.map(({ type }) => nulls(storageOf(type), gains.size));
  return concat([losses.withColumns([...columns, ...losses.columns]), gains.withColumns([...gains.columns, ...none])]);
}

/** For the changes of the era that `time` is in. `key` are the columns of a record's key. */
export function destinationOf(
  id: string,
  { target, mode }: SinkDefinition,
  key: readonly ResultColumn[],
  { forms, time }: { readonly forms: Forms; readonly time: number },
  settings: KafkaSettings & { readonly store: Store },
): Destination {
  const form = forms.at(time);
  const { columns } = form;
  const formerColumns = forms.eras.findLast(({ until }) => until <= time)?.form.columns;
  if (target.kind === 'kafka')
    return new TopicDestination(target, { columns, formerColumns, mode, key: positionsIn(form, key) }, settings, id);
  const printerFor = (hasHeader: boolean): Printer => {
    const present = createPrinter(target.format === 'csv' ? 'csv' : 'ndjson', columns, mode === 'changes', hasHeader);
    return {
      print: (batch) => {
        if (!formerColumns || batch.columns.length === columns.length) return present.print(batch);
        const losses = batch.withColumns(batch.columns.slice(columns.length)).slice(0, batch.countLosses());
        return (
          createPrinter('ndjson', formerColumns, true).print(losses) +
          present.print(batch.slice(losses.size, batch.size))
        );
      },
    };
  };
  return new FileDestination(target.path, printerFor, settings.store, keyOf(id, 'sink'));
}
