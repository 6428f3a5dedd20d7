/** The flags that several commands share. Each can also be set by an environment variable. */
import { availableParallelism, totalmem } from 'node:os';
import { resolve } from 'node:path';
import { type Command, InvalidArgumentError, Option } from 'commander';
import type { WorkerSettings } from '../../runtime/workers/messages.js';

const MAX_WORKERS = 64;
const DEFAULT_MOST_WORKERS = 8;

export interface EngineFlags {
  readonly workers?: number;
  readonly brokers?: string[];
  readonly functions?: string;
  readonly memoryLimit?: number;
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

function brokerList(text: string): string[] {
  const brokers = list(text).map((broker) => (/:\d+$/.test(broker) ? broker : `${broker}:9092`));
  if (brokers.every((broker) => /^[\w.-]+:\d+$/.test(broker))) return brokers;
  throw new InvalidArgumentError('Write it like kafka1:9092,kafka2:9092.');
}

function bytes(text: string): number {
  const [, amount, unit] = /^(\d+(?:\.\d+)?) ?([kmgt])i?b?$/i.exec(text) ?? [];
  if (!(Number(amount) > 0)) throw new InvalidArgumentError('Write it like 256MB or 4GB.');
  return Number(amount) * 1024 ** ('kmgt'.indexOf(unit.toLowerCase()) + 1);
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
    .addOption(flag('--brokers <list>', 'Kafka brokers, as host:port,host:port', brokerList))
    .addOption(flag('--functions <module>', 'a JavaScript module of your own functions'))
    .addOption(
      flag(
        '--memory-limit <size>',
        "the most state that one query may hold (default: a quarter of the machine's memory)",
        bytes,
      ),
    );
}

export function workerSettings({ workers, brokers = [], functions, memoryLimit }: EngineFlags): WorkerSettings {
  return {
    workers: workers ?? Math.min(availableParallelism(), DEFAULT_MOST_WORKERS),
    brokers,
    functionsPath: functions && resolve(functions),
    memoryLimit: memoryLimit ?? Math.min(totalmem(), process.constrainedMemory() || Infinity) / 4,
  };
}
