/** Stores what the queries of a graph have published. Each may be ahead of the graph's checkpoint, so they go a few at a time. */
import type { Scope, Update } from '../recovery/keeper.js';
import type { Seat, Venue } from './seat.js';

const SEATS_PER_WRITE = 100;

export function graphKey(id: string): [string, string] {
  return ['graph', id];
}

export function updateOf(graph: Venue, seats: readonly Seat[], scope: Scope, from = 0): Update {
  const updates: Update[] = [];
  let at = from;
  for (; at < seats.length && updates.length < SEATS_PER_WRITE; at++) {
    const seat = seats[at];
    if (seat.graph !== graph) continue;
    if (seat.isDue(scope)) updates.push(seat.update(graph.id));
    else if (scope !== 'newcomers' && seat.storedChanges.trim()) updates.push(seat.storedChanges.update('removals'));
  }
  // A query's own run is marked as a graph by the write that first has its seats.
  if (scope !== 'removals') updates.push({ writes: { put: [[graphKey(graph.id), graph.id]] }, done: () => undefined });
  return { ...together(updates), next: at < seats.length ? () => updateOf(graph, seats, scope, at) : undefined };
}

export function together(updates: readonly Update[]): Update {
  const all = <Item>(of: (writes: Update['writes']) => readonly Item[] | undefined): Item[] =>
    updates.flatMap(({ writes }) => of(writes) ?? []);
  return {
    writes: { put: all(({ put }) => put), erase: all(({ erase }) => erase), remove: all(({ remove }) => remove) },
    done: () => {
      for (const { done } of updates) done();
    },
  };
}
