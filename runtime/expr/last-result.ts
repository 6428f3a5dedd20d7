/** Remembers the last arguments, since a pattern is nearly always a constant. */
export function lastResult<Result>(compute: (a: string, b: string) => Result): (a: string, b: string) => Result {
  let last: { a: string; b: string; result: Result } | undefined;
  return (a, b) => {
    if (last?.a !== a || last.b !== b) last = { a, b, result: compute(a, b) };
    return last.result;
  };
}
