/** Whether two would be stored alike. Unlike a deep comparison, this takes a field that is undefined for one that is absent. */
export function same(a: unknown, b: unknown): boolean {
  return JSON.stringify(a) === JSON.stringify(b);
}
