/** Reading a declared stream or table, or the result of a named query. */
import type { Source, SourceField } from '../catalog.js';
import type { Columns } from '../columns.js';
import type { Plan } from '../plan.js';
import { validUntil } from '../time-windows.js';
import { BIGINT, BOOLEAN, INT, TIMESTAMP } from '../types.js';
import { type Field, NO_ARRIVAL, type Relation } from './scope.js';

export function bindSource(source: Source, columns: Columns): Relation {
  const declared = source.columns.map(({ name, type }) => columns.create(name, type));
  const rowtime = columns.create('rowtime', TIMESTAMP);
  const partition = columns.create('partition', INT);
  const offset = columns.create('offset', BIGINT);
  const deleted = columns.create('deleted', BOOLEAN);
  const facts = [
    ['time', rowtime],
    ['partition', partition],
    ['offset', offset],
    ['deleted', deleted],
  ] as const;
  const scan: Plan = {
    kind: 'scan',
    source,
    fields: [...declared.entries(), ...facts].map(([field, column]) => ({ field: field as SourceField, column })),
  };
  const fields = declared.map((column): Field => ({ name: column.name, column }));
  if (source.connector.kind === 'result') {
    const {
      shown,
      arrival: { time, order, unique },
    } = source.connector;
    const arrival = {
      time: time === undefined ? time : declared[time],
      order: order.map((at) => declared[at]),
      unique,
    };
    return { plan: scan, fields: fields.slice(0, shown), arrival };
  }
  const order = source.connector.kind === 'kafka' ? [partition, offset] : [offset];

  if (source.kind === 'table') {
    const partitionBy = source.primaryKey.map((index) => declared[index]);
    const version = source.timeColumn === undefined ? undefined : rowtime;
    const plan: Plan =
      partitionBy.length > 0
        ? { kind: 'lastRows', input: scan, partitionBy, ties: order, size: 1, slide: 1, deleted, version }
        : scan;
    return {
      plan,
      fields,
      arrival: partitionBy.length > 0 || source.connector.kind === 'held' ? NO_ARRIVAL : { order, unique: true },
    };
  }
  const time = source.timeColumn === undefined ? rowtime : declared[source.timeColumn];
  const plan = source.validUntil === undefined ? scan : validUntil(scan, time, declared[source.validUntil]);
  return {
    plan,
    fields: [...fields, { name: 'rowtime', column: rowtime, hidden: 'pseudo' }],
    arrival: { time, order, unique: true },
  };
}
