import type { PhysicalPlan } from '../../planner/physical/plan.js';
import { receiversOf } from './schemes.js';

/** More would only wait for the home, which still takes in every row. */
const MOST_FETCHERS = 3;

export interface TaskAddress {
  readonly component: number;
  readonly task: number;
}

export interface ChannelPlan {
  /** Its place in the list of all channels, which is how messages name it. */
  readonly id: number;
  readonly from: TaskAddress;
  readonly to: TaskAddress;
  /** Which of the receiving component's inputs it belongs to. */
  readonly input: number;
}

/** Every channel of a plan. Each worker works out the same list. */
export function channelsOf({ components }: PhysicalPlan): ChannelPlan[] {
  const channels: ChannelPlan[] = [];
  for (const { id, inputs, parallelism } of components) {
    for (const [index, input] of inputs.entries()) {
      for (let sender = 0; sender < components[input.from - 1].parallelism; sender++) {
        for (const task of receiversOf(input, sender, parallelism)) {
          channels.push({
            id: channels.length,
            from: { component: input.from, task: sender },
            to: { component: id, task },
            input: index,
          });
        }
      }
    }
  }
  return channels;
}

/** The component that gives each of a plan's results, or 0 for one that has gone. */
export function outputsOf({ components, outputs }: PhysicalPlan): readonly number[] {
  return outputs ?? [components.length];
}

export function tasksOf({ components }: PhysicalPlan): TaskAddress[] {
  return components.flatMap(({ id, parallelism }) =>
    Array.from({ length: parallelism }, (_, task) => ({ component: id, task })),
  );
}

/** Sources run on the first worker of the run's `roster`, its *home*, and other single tasks on the next, unless they are shifted. */
export function workerOf(plan: PhysicalPlan, { component, task }: TaskAddress, roster: readonly number[]): number {
  const { feed, shift = 0 } = plan.components[component - 1];
  return roster[feed ? 0 : (1 + shift + task) % roster.length];
}

/** In a cluster, each node's workers have their addresses in a range of their own. */
export const ADDRESSES_PER_SEAT = 64;

export function seatNumberOf(address: number): number {
  return Math.max(0, Math.floor(address / ADDRESSES_PER_SEAT));
}

/** The workers that read a topic ahead for the home. They are on its node. */
export function fetchersOf([home, ...others]: readonly number[]): number[] {
  return others.filter((worker) => seatNumberOf(worker) === seatNumberOf(home)).slice(0, MOST_FETCHERS);
}

/** The workers that have a part in reading a plan's sources, besides its home. All help to decode a file. */
export function readersOf({ sources }: PhysicalPlan, roster: readonly number[]): readonly number[] {
  const kinds = sources.map(({ connector }) => connector.kind);
  return kinds.includes('file') ? roster : kinds.includes('kafka') ? fetchersOf(roster) : [];
}
