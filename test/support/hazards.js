// Functions that harm the worker which runs them.
import { existsSync, rmSync } from 'node:fs';

export const exit_while = {
  args: ['TEXT', 'BOOLEAN'],
  returns: 'INT',
  compute(path, once) {
    if (!existsSync(path)) return 1;
    if (once) rmSync(path);
    process.exit(3);
  },
};

export const hoard_if = {
  args: ['TEXT'],
  returns: 'INT',
  compute(path) {
    if (!existsSync(path)) return 1;
    rmSync(path);
    for (const hoard = []; ; ) hoard.push(Array(10_000).fill(hoard));
  },
};
