import type { Name, Query } from './syntax.js';

/** Each place where a query names a stream, a table or a named query, and not one of its own WITH. */
export function namesReadBy(query: Query): Name[] {
  const found: Name[] = [];
  const visit = (node: unknown, own: readonly Name[]): void => {
    if (typeof node !== 'object' || node === null) return;
    const { kind, name } = node as { kind?: string; name: Name };
    if (kind === 'named') {
      const isOwn = ({ text }: Name): boolean =>
        name.quoted ? name.text === text : name.text.toLowerCase() === text.toLowerCase();
      if (!own.some(isOwn)) found.push(name);
    } else if (kind === 'query') {
      const { with: items, ...rest } = node as Query;
      const names = [...own];
      for (const item of items) {
        visit(item.query, [...names]);
        names.push(item.name);
      }
      for (const part of Object.values(rest)) visit(part, names);
    } else for (const part of Object.values(node)) visit(part, own);
  };
  visit(query, []);
  return found;
}
