/** The line that `weir run` keeps up to date on a terminal while it reads. */

import type { PhysicalPlan } from '../../planner/physical/plan.js';
import { sum } from '../../planner/sum.js';
import { STANDARD_INPUT } from '../../runtime/connectors/pipe.js';
import type { QueryStatus } from '../client/types.js';
import { printable } from '../results/printers.js';

const FIRST_MILLIS = 1000;
const CLEAR_LINE = '\r\x1b[K';

let isShown = false;

/** Must be called before anything else is written to the terminal. */
export function clearProgress(): void {
  if (isShown) process.stderr.write(CLEAR_LINE);
  isShown = false;
}

export function progressLine({ sources }: PhysicalPlan): (status: QueryStatus) => void {
  const began = performance.now();
  const holdsPipe = sources.some(
    ({ connector, timeColumn }) =>
      connector.kind === 'file' && connector.path === STANDARD_INPUT && connector.sortFirst && timeColumn !== undefined,
  );
  return ({ inputs, setAside }) => {
    const millis = performance.now() - began;
    if (!process.stderr.isTTY || millis < FIRST_MILLIS) return;
    const count = (value: number): string => Math.round(value).toLocaleString('en-US');
    const rows = sum(inputs, (input) => input.rows);
    const parts = [
      ...inputs.flatMap(({ name, share = 1, lag = 0 }) =>
        share < 1 ? `${name} ${Math.floor(100 * share)}%` : lag > 0 ? `${name} ${count(lag)} behind` : [],
      ),
      `${count(rows)} rows read`,
      `${count((1000 * rows) / millis)} a second`,
      ...(setAside > 0 ? [`${count(setAside)} set aside`] : []),
      ...(inputs.every(({ caughtUp }) => caughtUp) && inputs.some(({ lag }) => lag === 0)
        ? ['waiting for more, until Ctrl-C']
        : []),
      ...(holdsPipe ? ['results follow when the pipe ends, unless it sets lateness'] : []),
    ];
    process.stderr.write(CLEAR_LINE + printable(parts.join(', ')).slice(0, (process.stderr.columns || 80) - 1));
    isShown = true;
  };
}
