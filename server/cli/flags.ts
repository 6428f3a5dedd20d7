/** The flags that several commands share. Each can also be set by an environment variable. */

import { availableParallelism, totalmem } from 'node:os';
import { resolve } from 'node:path';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { bytesFromText, millisFromText } from '../../planner/logical/options.js';
import type { KafkaSettings } from '../../runtime/connectors/kafka/settings.js';
import type { WorkerSettings } from '../../runtime/workers/messages.js';
import { spillSettings } from '../storage/spill-settings.js';

const MAX_WORKERS = 64;
const DEFAULT_MOST_WORKERS = 8;

export interface EngineFlags {
  readonly workers?: number;
  readonly functions?: string;
  readonly memoryLimit?: number;
  readonly spillDir?: string;
  readonly spillLimit?: number;
  readonly dataDir?: string;
}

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

export function workerSettings(flags: EngineFlags): Omit<WorkerSettings, keyof KafkaSettings> {
  const { workers, functions, memoryLimit } = flags;
  return {
    spill: spillSettings(flags),
    workers: workers ?? Math.min(availableParallelism(), DEFAULT_MOST_WORKERS),
    functionsPath: functions && resolve(functions),
    memoryLimit: memoryLimit ?? Math.min(totalmem(), process.constrainedMemory() || Infinity) / 4,
  };
}
