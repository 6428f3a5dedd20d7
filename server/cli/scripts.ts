/** Reading a script, and showing what is wrong with it. */
import { readFile } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { SqlError } from '../../planner/sql/sql-error.js';
import { asUtf8 } from '../../runtime/formats/encodings.js';
import { withCaret } from '../shell/caret.js';
import { WeirError } from '../weir-error.js';

const DATA_FILE = /\.(?:csv|tsv|json|jsonl|ndjson|avro)$/i;

export interface Script {
  readonly name: string;
  readonly text: string;
  /** What its paths are relative to. */
  readonly base: string;
  readonly isPiped?: boolean;
}

/** A command line that cannot be followed. */
export class UsageError extends Error {}

export async function readScript(path: string): Promise<Script> {
  try {
    const bytes = path === '-' ? await buffer(process.stdin) : await readFile(path);
    const text = (await buffer(asUtf8([bytes], undefined))).toString();
    return path === '-'
      ? { name: 'standard input', text, base: process.cwd(), isPiped: true }
      : { name: path, text, base: dirname(resolve(path)) };
  } catch (error) {
    const hint = /^\s*(?:SELECT|CREATE|WITH)\s/i.test(path) ? '. To give SQL itself, pipe it to weir run -' : '';
    throw new UsageError(`The script ${path} cannot be read: ${(error as Error).message}${hint}`);
  }
}

export function describeError(error: unknown, script?: Script): string {
  if (error instanceof SqlError && script) {
    const { line = 1, column = 1, message, hint } = error.locate(script.text);
    const advice = DATA_FILE.test(script.name)
      ? `This looks like data. Name it in a script: CREATE STREAM s WITH (path = '${script.name}'); SELECT * FROM s;`
      : hint;
    return `${script.name}: ${withCaret(script.text, { line, column, message, hint: advice })}`;
  }
  if (error instanceof WeirError) return `${error.message}${error.hint ? ` ${error.hint}` : ''}`;
  const isExpected = error instanceof UsageError || (error instanceof Error && 'errno' in error);
  return isExpected ? error.message : String((error as Error).stack ?? error);
}
