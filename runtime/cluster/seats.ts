/**
 * The sticky assignor. Each member of a cluster's consumer group gets a *seat*: a number, from which its workers have their
 * addresses, and a topic for all that is sent to it. The member that is assigned the catalog's partition is the *coordinator*.
 *
 * A member keeps its seat for as long as it and the coordinator stay in the group. One that comes back gets a new seat, so
 * nothing that was meant for its old one can reach it. With a new coordinator, all do.
 */

import { randomBytes } from 'node:crypto';
import type { Assignment } from '../connectors/kafka/group.js';
import { ADDRESSES_PER_SEAT } from '../exchange/wiring.js';

/** No node has more workers than this. */

export interface NodeFacts {
  readonly id: string;
  readonly host: string;
  readonly workers: number;
  readonly memoryLimit: number;
  /** Its version, and a hash of the user's functions. Only nodes that agree with the coordinator run tasks. */
  readonly build: string;
}

export interface Seat {
  readonly number: number;
  /** Names its topic, and begins with the generation in which it was given. */
  readonly id: string;
  readonly workers: number;
}

export interface View {
  readonly generation: number;
  readonly own: Seat;
  /** The coordinator's is the first. */
  readonly seats: readonly Seat[];
  readonly nextNumber: number;
  /** In the order of the seats, for the coordinator alone. */
  readonly nodes?: readonly NodeFacts[];
}

export interface Claim {
  readonly node: NodeFacts;
  readonly held?: { readonly seat: Seat; readonly under: string; readonly nextNumber: number };
}

export function claimOf(node: NodeFacts, view?: View): Claim {
  return { node, held: view && { seat: view.own, under: view.seats[0].id, nextNumber: view.nextNumber } };
}

export function assignSeats(claims: readonly Claim[], generation: number): Assignment<View>[] {
  const sitting = claims.find(({ held }) => held && held.seat.id === held.under);
  const keeps = ({ held }: Claim): boolean => held !== undefined && held.under === sitting?.held?.under;
  const coordinator = sitting ?? claims[0];
  let nextNumber = Math.max(0, ...claims.filter(keeps).map(({ held }) => held?.nextNumber ?? 0));
  const seatOf = (claim: Claim): Seat =>
    (keeps(claim) && claim.held?.seat) || {
      number: nextNumber++,
      id: `${generation}-${randomBytes(4).toString('hex')}`,
      workers: claim.node.build === coordinator.node.build ? claim.node.workers : 0,
    };
  const seated = [coordinator, ...claims.filter((claim) => claim !== coordinator)]
    .map((claim) => ({ claim, seat: seatOf(claim) }))
    .sort((a, b) => a.seat.number - b.seat.number);
  const seats = seated.map(({ seat }) => seat);
  return claims.map((claim) => {
    const own = seats[seated.findIndex((each) => each.claim === claim)];
    const nodes = claim === coordinator ? seated.map((each) => each.claim.node) : undefined;
    return { partitions: nodes ? [0] : [], share: { generation, own, seats, nextNumber, nodes } };
  });
}

export function firstAddressOf({ number }: Seat): number {
  return number * ADDRESSES_PER_SEAT;
}

export function addressesOf(seat: Seat): number[] {
  return Array.from({ length: seat.workers }, (_, worker) => firstAddressOf(seat) + worker);
}

/** All workers, with the nodes taking turns, so that a few tasks in a row are on different ones. */
export function rosterOf(seats: readonly Seat[]): number[] {
  return seats.flatMap(addressesOf).sort((a, b) => (a % ADDRESSES_PER_SEAT) - (b % ADDRESSES_PER_SEAT) || a - b);
}
