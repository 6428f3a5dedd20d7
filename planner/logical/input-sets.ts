/** A set of a join's inputs is a whole number with a bit for each. */

export function membersOf(set: number): number[] {
  const members: number[] = [];
  for (let input = 0; set >> input !== 0; input++) if (has(set, input)) members.push(input);
  return members;
}

export function has(set: number, input: number): boolean {
  return (set & (1 << input)) !== 0;
}

/** Whether it has one member at most. */
export function isSingle(set: number): boolean {
  return (set & (set - 1)) === 0;
}

export function isWithin(set: number, whole: number): boolean {
  return (set & ~whole) === 0;
}
