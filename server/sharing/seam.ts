/** What must hold between two runs that have read the same sources, for one to go on where the other stops. */
import type { InputStats } from '../../runtime/messages/messages.js';
import { inputsIn } from '../../runtime/messages/messages.js';
import type { Member } from '../graphs/member.js';

/**
 * The time from which a new run's input lacks no row that the `old` run had. A deleted row came before its partition's
 * first that is left, but for the disorder that is allowed, and no later than the last that the old run has seen.
 */
export function wholeFrom({ extent, outlook }: InputStats, old: InputStats | undefined): number {
  const bounds = [...extent.trimmed].map(([partition, first]) => {
    const seen = old?.extent.latest.get(partition) ?? (first < Infinity ? Infinity : -Infinity);
    return Math.min(seen, first + (outlook?.lateness ?? 0)) + 1;
  });
  return Math.max(extent.wholeFrom, ...bounds);
}

/**
 * Whether a Kafka record is late can depend on the wall clock. An event that the new run has put before the seam, and
 * the old one is yet to give after it, would be lost. Gives false if that cannot be ruled out by the `deadline`.
 */
export async function isSettled(member: Member, inputs: readonly InputStats[], deadline: number): Promise<boolean> {
  const { plan, watermark } = member.result;
  const readsKafka = plan.sources.some(({ connector }) => connector.kind === 'kafka');
  if (plan.kind !== 'events' || watermark === -Infinity || !readsKafka || !member.graph) return true;
  const extentOf = (name: string): InputStats['extent'] | undefined =>
    inputs.find((each) => each.name === name)?.extent;
  const hasReadAsFar = ({ name, extent }: InputStats): boolean => extent.offsets >= (extentOf(name)?.offsets ?? 0);
  let own = inputsIn(await member.stats());
  while (!own.every(hasReadAsFar) && Date.now() < deadline) own = inputsIn(await member.stats());
  const isAlike = ({ name, extent }: InputStats): boolean =>
    extent.lastLate < watermark || extent.lastLate === (extentOf(name) ?? extent).lastLate;
  return own.every((input) => hasReadAsFar(input) && isAlike(input));
}

/** Before its first run gives way to another. `inputs` are those of the run that it has now. */
export function noteFirstOffsets({ result }: Member, inputs: readonly InputStats[]): void {
  const { plan, origin } = result;
  const firstOffsets = plan.sources.map(
    ({ name }, at) => origin.firstOffsets?.[at] ?? inputs.find((each) => each.name === name)?.extent.firstOffsets,
  );
  result.amend({ firstOffsets });
}
