/** What was typed, kept between runs. Each line of the file is one statement. */
import { appendFileSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { tokenize } from '../../planner/sql/tokens.js';

export const HISTORY_SIZE = 1000;

const PATH = join(process.env.XDG_STATE_HOME || join(homedir(), '.local', 'state'), 'weir', 'history');

/** Newest first. */
export function loadHistory(): string[] {
  try {
    const lines = readFileSync(PATH, 'utf8').split('\n').filter(Boolean);
    if (lines.length > 2 * HISTORY_SIZE) writeFileSync(PATH, `${lines.slice(-HISTORY_SIZE).join('\n')}\n`);
    return lines.slice(-HISTORY_SIZE).reverse();
  } catch {
    return [];
  }
}

export function saveToHistory(line: string): void {
  try {
    mkdirSync(dirname(PATH), { recursive: true });
    appendFileSync(PATH, `${line}\n`, { mode: 0o600 });
  } catch {
    // A shell without a home to write in still works.
  }
}

/** So that one press of Up recalls a whole statement. A line comment would swallow what follows it, so those go. */
export function onOneLine(text: string): string {
  try {
    const tokens = tokenize(text).slice(0, -1);
    const pieces = tokens.map(({ at, end, hint }, index) => {
      const gap = hint === undefined ? (index > 0 && tokens[index - 1].end < at ? ' ' : '') : ` /*+${hint}*/ `;
      return gap + text.slice(at, end);
    });
    return pieces.join('').replaceAll('\n', ' ');
  } catch {
    return text.trim().replaceAll('\n', ' ');
  }
}
