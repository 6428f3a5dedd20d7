/** Runs a command on a real pseudo-terminal, and shows what a terminal would. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import xterm from '@xterm/headless';
import { ROOT, until } from './engine.js';
import { hasProgram, missingTool } from './tools.js';

export const hasTerminal = hasProgram('script', '--version');
if (!hasTerminal) missingTool('terminal', "they need util-linux's script.");

export const WEIR = `'${process.execPath}' '${ROOT}/bin/weir.js'`;

export function openTerminal(command, { env = {}, cwd = ROOT } = {}) {
  const terminal = new xterm.Terminal({ cols: 100, rows: 20, allowProposedApi: true });
  const child = spawn('script', ['-qefc', `stty cols 100 rows 20; ${command}`, '/dev/null'], {
    cwd,
    env: { ...process.env, TERM: 'xterm', SHELL: '/bin/sh', ...env },
  });
  child.stdout.on('data', (bytes) => terminal.write(bytes));
  /** With all that has scrolled away. */
  const text = () => {
    const { active } = terminal.buffer;
    return Array.from({ length: active.length }, (_, row) => active.getLine(row).translateToString().trimEnd())
      .join('\n')
      .trimEnd();
  };
  return {
    text,
    type: (keys) => child.stdin.write(keys),
    shows: (pattern) =>
      until(() => pattern.test(text())).catch(() => {
        throw new Error(`The terminal never showed ${pattern}:\n${text()}`);
      }),
    exited: once(child, 'close').then(([code]) => new Promise((resolve) => terminal.write('', () => resolve(code)))),
    kill: () => child.kill('SIGKILL'),
  };
}
