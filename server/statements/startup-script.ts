import { createHash } from 'node:crypto';
import { DEFAULT_SETTINGS } from '../../planner/logical/settings.js';
import { parseScript } from '../../planner/sql/statements.js';
import { startOf } from '../service/history-status.js';
import type { Service } from '../service/service.js';
import { locatingErrors } from '../weir-error.js';
import { Session } from './session.js';

/**
 * Runs the script that `weir serve` was given. The data directory remembers each statement that has run, so after a
 * restart only new ones do. Gives the warnings.
 */
export function runStartupScript(service: Service, text: string, base: string): Promise<string[]> {
  const { store } = service.options;
  const session = new Session(service, { base }, DEFAULT_SETTINGS);
  const occurrences = new Map<string, number>();
  const warnings: string[] = [];
  return locatingErrors(text, async () => {
    for await (const statement of session.each(parseScript(text), ['createView', 'select'])) {
      occurrences.set(statement.text, (occurrences.get(statement.text) ?? 0) + 1);
      const key = createHash('sha256')
        .update(`${occurrences.get(statement.text)} ${statement.text}`)
        .digest('hex');
      if (statement.kind !== 'set' && store.get(['script', key])) continue;
      // A crash may have come between the statement and the note of it.
      const { catalog } = service;
      const exists = [...catalog.sources, ...catalog.queries].some(({ sql }) => sql === statement.text);
      if (!exists && statement.kind === 'select') {
        const entry = await service.turns.take(() =>
          service.addQuery({
            sql: statement.text,
            query: statement.query,
            settings: session.settings,
            mayWait: true,
          }),
        );
        warnings.push(...startOf(service, entry).warnings);
      } else if (!exists && statement.kind !== 'select') {
        const result = await session.run(statement, key);
        if ('message' in result)
          warnings.push(
            ...(result.warnings ?? []),
            ...(result.rejected ?? []).map(({ message }) => `A row was set aside: ${message}.`),
          );
      }
      await store.write({ put: [[['script', key], true]] });
    }
    return warnings;
  });
}
