/** Each entry's names are written in one string, with spaces between them. */
export function bySpelling<Value>(entries: readonly (readonly [names: string, value: Value])[]): Map<string, Value> {
  return new Map(entries.flatMap(([names, value]) => names.split(' ').map((name) => [name, value] as const)));
}
