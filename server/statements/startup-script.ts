/** The script that `weir serve` was given. It is applied if it differs from the one that the last start applied. */

import { SqlError } from '../../planner/sql/sql-error.js';
import { parseScript } from '../../planner/sql/statements.js';
import type { Statement } from '../../planner/sql/syntax.js';
import type { Service } from '../service/service.js';
import { locatingErrors, WeirError } from '../weir-error.js';
import { applyScript, digestOf, keysOf } from './apply.js';

const APPLIED = ['script', 'applied'];

/** Gives the warnings. Only a server that has no definitions to run on with throws. `warming` is told if it takes a while. */
export async function runStartupScript(
  service: Service,
  text: string,
  base: string,
  warming?: () => void,
): Promise<readonly string[]> {
  const { catalog, options, log } = service;
  const { store } = options;
  const digest = digestOf(text);
  if (store.get(APPLIED) === digest) return [];
  const hasDefinitions = catalog.sources.length + catalog.queryCount > 0;
  try {
    const statements = await locatingErrors(text, () => parseScript(text));
    if (statements.length === 0) return [];
    const isNews = store.get(APPLIED) !== undefined || !hasRunInFormat5(service, statements);
    const { changes = [], warnings = [] } = isNews
      ? await applyScript(service, text, { files: { base }, warming })
      : {};
    await store.write({ put: [[APPLIED, digest]] });
    for (const { name, action, detail } of hasDefinitions ? changes : [])
      if (action !== 'keep') log.info({ name, action, detail }, 'Applied the script.');
    return warnings;
  } catch (error) {
    const isRefusal = error instanceof SqlError || (error instanceof WeirError && error.code !== 'shutting_down');
    if (!hasDefinitions || !isRefusal) throw error;
    const place = error instanceof SqlError ? ` (line ${error.line}, column ${error.column})` : '';
    service.scriptProblem =
      `THE SCRIPT WAS NOT APPLIED, and the server runs on with the definitions that it had. ${error.message}${place} ${error.hint ?? ''}`.trim();
    log.error({ code: error.code }, service.scriptProblem);
    return [];
  }
}

/** Format 5 noted each statement, and ran only those that were new. */
function hasRunInFormat5({ options }: Service, statements: readonly Statement[]): boolean {
  return keysOf(statements, (sql) => sql).every((key) => options.store.get(['script', key]));
}
