/** A chain of four streams, in which first one end finds many partners and the other few, and then the reverse. */

export const FLIPPING = `SELECT a.ts, d.ts AS other
  FROM a WINDOW(RANGE 5 SECONDS), b WINDOW(RANGE 5 SECONDS), c WINDOW(RANGE 5 SECONDS), d WINDOW(RANGE 5 SECONDS)
  WHERE a.x = b.x AND b.y = c.y AND c.z = d.z`;

/** Each has a row every millisecond. A row finds `many` partners at the one end, and a hundredth of one at the other. */
export function flippingStreams(rows, flipAt, many = 10) {
  const keys = (isEarly) => (random, row) => random(row < flipAt === isEarly ? 500_000 : 5000 / many);
  const [x, y, z] = [keys(true), (random) => random(5000), keys(false)];
  return { a: { rows, x }, b: { rows, x, y }, c: { rows, y, z }, d: { rows, z } };
}
