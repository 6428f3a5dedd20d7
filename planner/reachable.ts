/** The `starts`, and all that `next` leads to at any remove. Each comes once, after one that leads to it. */
export function reachable<Item>(starts: Iterable<Item>, next: (item: Item) => Iterable<Item>): Item[] {
  const all = new Set(starts);
  for (const item of all) for (const each of next(item)) all.add(each);
  return [...all];
}
