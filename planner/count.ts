/** So many whole numbers in a row. */
export function count(length: number, first = 0): number[] {
  return Array.from({ length }, (_, index) => first + index);
}
