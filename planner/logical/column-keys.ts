import type { Source } from './catalog.js';
import { formatType } from './types.js';

/**
 * What makes a column the same in two versions of a stream, table or named query: its name and its type. One that a named
 * query does not show is known by what it tells of its row's arrival.
 */
export function columnKeysOf({ columns, connector }: Source): string[] {
  return columns.map(({ name, type, metadata }, at) => {
    if (connector.kind !== 'result' || at < connector.shown)
      return [name.toLowerCase(), formatType(type), ...Object.values(metadata ?? {})].join(' ');
    const { time, order } = connector.arrival;
    const role = time === at ? 'time' : order.includes(at) ? `order ${order.indexOf(at)}` : at - connector.shown;
    return `\0${role} ${formatType(type)}`;
  });
}
