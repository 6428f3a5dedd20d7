/** The flags that several commands share. Each can also be set by an environment variable. */

import { type Command, InvalidArgumentError, Option } from 'commander';
import { bytesFromText, millisFromText } from '../../planner/logical/options.js';
import { DEFAULT_MOST_WORKERS } from '../service/options.js';

const MAX_WORKERS = 64;

export function flag<Value>(
  usage: string,
  description: string,
  parse?: (text: string, previous: Value) => Value,
): Option {
  const option = new Option(usage, description);
  option.env(`WEIR_${option.name().toUpperCase().replaceAll('-', '_')}`);
  return parse ? option.argParser(parse) : option;
}

export function wholeNumber(least: number, most: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`Use a whole number from ${least} to ${most}.`);
  };
}

export function list(text: string): string[] {
  return text
    .split(',')
    .map((item) => item.trim().toLowerCase())
    .filter(Boolean);
}

export function bytes(text: string): number {
  const amount = bytesFromText(text);
  if (amount === undefined) throw new InvalidArgumentError('Write it like 256MB or 4GB.');
  return amount;
}

export function millis(text: string): number {
  const amount = millisFromText(text);
  if (!amount) throw new InvalidArgumentError("Write it like 10s, or '7 days'.");
  return amount;
}

export function withEngineFlags(command: Command): Command {
  return command
    .addOption(
      flag(
        '--workers <n>',
        `worker threads (default: the cores, up to ${DEFAULT_MOST_WORKERS})`,
        wholeNumber(1, MAX_WORKERS),
      ),
    )
    .addOption(flag('--functions <module>', 'a JavaScript module of your own functions'))
    .addOption(
      flag('--memory-limit <size>', "the most state to keep in memory (default: a quarter of the machine's)", bytes),
    )
    .addOption(flag('--spill-dir <directory>', 'where the rest goes (default: the data directory, or a temporary one)'))
    .addOption(
      flag(
        '--spill-limit <size>',
        'the most that a query may have there, or 0 (default: a quarter of what is free)',
        (text) => (text === '0' ? 0 : bytes(text)),
      ),
    );
}
