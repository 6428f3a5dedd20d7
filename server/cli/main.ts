/** The `weir` command. It exits with 0 on success, 1 for a failed statement or query, and 2 for wrong usage. */

import { createRequire } from 'node:module';
import { join } from 'node:path';
import { Command, CommanderError, InvalidArgumentError, type Option } from 'commander';
import type { Settings } from '../../planner/logical/settings.js';
import { DAY, parseTimestamp } from '../../runtime/values/timestamps.js';
import { tuneV8 } from '../../runtime/workers/v8-flags.js';
import type { ApplyOptions } from '../client/types.js';
import { LOG_LEVELS } from '../log.js';
import { FORMATS } from '../results/printers.js';
import { settingsFrom } from '../service/options.js';
import { WeirError } from '../weir-error.js';
import type { RestoreFlags } from './backups.js';
import { bytes, flag, list, millis, wholeNumber, withEngineFlags } from './flags.js';
import { withKafkaFlags } from './kafka-flags.js';
import type { RunFlags } from './run.js';
import { describeError, readScript, type Script, UsageError } from './scripts.js';
import type { ServeFlags, Server } from './serve.js';

const LINGER_MILLIS = 1000;

let script: Script | undefined;

function instant(text: string): number | 'end' {
  try {
    return text.toLowerCase() === 'end' ? 'end' : parseTimestamp(text);
  } catch {
    throw new InvalidArgumentError('Use epoch milliseconds, a time like 2024-03-01T12:00:00Z, or end.');
  }
}

function assignments(text: string, earlier: Record<string, string> = {}): Record<string, string> {
  const pairs = text.split(',').map((pair) => /^\s*(\w+)\s*=\s*'?(.*?)'?\s*$/.exec(pair)?.slice(1));
  if (pairs.some((pair) => !pair)) throw new InvalidArgumentError('Write it like parallelism=4.');
  return { ...earlier, ...Object.fromEntries(pairs as string[][]) };
}

function origins(text: string): string[] {
  const urls = list(text);
  if (urls.every((url) => /^https?:\/\/[^*]+$/.test(url) && URL.canParse(url)))
    return urls.map((url) => new URL(url).origin);
  throw new InvalidArgumentError('Write it like https://app.example.com,http://localhost:8000.');
}

function checkpointInterval(text: string): number {
  if (millis(text) > DAY / 2) throw new InvalidArgumentError('Use 12 hours or less.');
  return millis(text);
}

function clusterName(text: string): string {
  if (/^[a-z0-9][a-z0-9-]{0,63}$/i.test(text)) return text;
  throw new InvalidArgumentError('Use up to 64 letters, digits and hyphens.');
}

function cores(text: string): number {
  if (/^\d*\.?\d+$/.test(text) && Number(text) > 0) return Number(text);
  throw new InvalidArgumentError('Write it like 2 or 0.5.');
}

function urlFlag(): Option {
  return flag('--url <url>', 'the server; its token is read from WEIR_TOKEN').default('http://127.0.0.1:8470');
}

function withServerFlags(command: Command): Command {
  return withKafkaFlags(withEngineFlags(command))
    .addOption(flag('--port <port>', 'the port to listen on; 0 picks a free one', wholeNumber(0, 65_535)).default(8470))
    .addOption(
      flag('--host <address>', 'the address to listen on; any but loopback needs WEIR_TOKEN').default('127.0.0.1'),
    )
    .addOption(flag('--allow-files <dir>', 'the directory whose files SQL from the network may read'))
    .addOption(flag('--allow-hosts <names>', 'further host names under which the server is reached', list))
    .addOption(flag('--allow-origins <urls>', 'other sites whose pages may use the server', origins))
    .addOption(
      flag('--allow-writes <dir>', 'the directory in which SQL from the network may create the files of sinks'),
    )
    .addOption(
      flag(
        '--checkpoint-interval <time>',
        'the least time between checkpoints of a query (default: 10s)',
        checkpointInterval,
      ),
    )
    .addOption(flag('--cpu-limit <cores>', 'the cores that all queries together may need (default: no limit)', cores))
    .addOption(flag('--retention <time>', 'how long embedded streams keep rows (default: for ever)', millis))
    .addOption(flag('--retention-size <size>', 'how much each embedded stream keeps (default: all)', bytes))
    .addOption(
      flag('--result-retention <time>', 'how long a query keeps changes for later readers (default: for ever)', millis),
    )
    .addOption(
      flag('--result-retention-size <size>', 'how much of its changes each query keeps (default: 64MB)', bytes),
    )
    .addOption(
      flag(
        '--reader-backlog <size>',
        'how much more it keeps for a query or sink that is behind (default: 8GB)',
        bytes,
      ),
    )
    .addOption(
      flag('--log-level <level>', 'what to log, as JSON lines on standard error (default: info)').choices(LOG_LEVELS),
    );
}

/** The server's modules are loaded only here, so that `weir run` starts without them. */
async function serve(
  flags: ServeFlags,
  whileServing?: (server: Server, signal: AbortSignal) => Promise<void>,
): Promise<void> {
  const { startServer, untilInterrupted } = await import('./serve.js');
  tuneV8();
  const interrupted = untilInterrupted();
  const server = await startServer(script, flags, {
    token: process.env.WEIR_TOKEN || undefined,
    readToken: process.env.WEIR_READ_TOKEN || undefined,
  });
  const stopping = new AbortController();
  const ended = Promise.race([interrupted, server.failure ?? interrupted]).finally(() => stopping.abort());
  try {
    await Promise.race([server.ready, ended]);
    if (stopping.signal.aborted) return;
    console.log(`Weir is ready at ${server.url}`);
    await Promise.all([ended, whileServing?.(server, stopping.signal)]);
  } finally {
    await server.close();
    // kafkajs opens a connection again if it was closed during a retry, which would keep the process alive.
    setTimeout(() => process.exit(), LINGER_MILLIS).unref();
  }
}

function usable(set: Record<string, string> | undefined): Settings {
  try {
    return settingsFrom(set);
  } catch (error) {
    throw new UsageError(`--set: ${describeError(error)}`);
  }
}

const program = new Command('weir')
  .description('Continuous SQL over streams of events.')
  .version(createRequire(import.meta.url)('#package').version)
  .exitOverride();

withServerFlags(program.command('serve').description('run the service').argument('[script]', 'SQL to run first'))
  .addOption(
    flag('--data-dir <dir>', 'where the catalog, embedded streams and checkpoints are kept').default('weir-data'),
  )
  .addOption(flag('--cluster <name>', 'run as one node of this cluster, which keeps all it has in Kafka', clusterName))
  .addOption(
    flag('--cluster-timeout <time>', 'the silence after which a node is taken for dead (default: 10s)', millis),
  )
  .action(async (path: string | undefined, flags: ServeFlags) => {
    script = path === undefined ? undefined : await readScript(path);
    await serve(flags);
  });

withKafkaFlags(
  withEngineFlags(
    program
      .command('run')
      .description('run a script without a server, and print its last SELECT')
      .argument('<script>', 'a file, or - for standard input'),
  ),
)
  .addOption(flag('--format <format>', 'how to print').choices(FORMATS).default('table'))
  .addOption(flag('--at <time>', 'print the result at this instant, or at the end, instead of every change', instant))
  .addOption(flag('--set <name=value>', 'a setting, such as parallelism=4; may be repeated', assignments))
  .addOption(flag('--stats <file>', "write the query's final status to a file, as JSON"))
  .action(async (path: string, flags: RunFlags & { set?: Record<string, string> }) => {
    const settings = usable(flags.set);
    script = await readScript(path);
    const { run } = await import('./run.js');
    tuneV8();
    await run(script, settings, flags);
  });

program
  .command('shell')
  .description('an interactive prompt; results redraw live')
  .addOption(urlFlag())
  .action(async ({ url }: { url: string }) => {
    const { runShell } = await import('../shell/shell.js');
    process.exitCode = await runShell(url, process.env.WEIR_TOKEN || undefined);
  });

program
  .command('apply')
  .description("make a running server's definitions those of a script, all or nothing")
  .argument('<script>', 'a file, or - for standard input')
  .addOption(urlFlag())
  .option('--dry-run', 'only say what would be kept, replaced, rebuilt or refused')
  .option('--prune', 'drop what the script lacks')
  .action(async (path: string, { url, ...options }: ApplyOptions & { url: string }) => {
    const { apply } = await import('./apply.js');
    process.exitCode = await apply(await readScript(path), url, process.env.WEIR_TOKEN || undefined, options);
  });

program
  .command('backup')
  .description('copy all that a running server or cluster keeps, as of one moment')
  .argument('<dir>', 'where to write the backup')
  .addOption(urlFlag())
  .action(async (directory: string, { url }: { url: string }) => {
    const { backUp } = await import('./backups.js');
    await backUp(directory, url, process.env.WEIR_TOKEN || undefined);
  });

withKafkaFlags(
  program
    .command('restore')
    .description('fill a new data directory or cluster from a backup')
    .argument('<dir>', 'what weir backup wrote'),
)
  .addOption(flag('--data-dir <dir>', 'the data directory to fill').default('weir-data'))
  .addOption(flag('--cluster <name>', 'fill this cluster instead, before any of its nodes starts', clusterName))
  .action(async (directory: string, flags: RestoreFlags) => {
    const { restoreBackup } = await import('./backups.js');
    await restoreBackup(directory, flags).finally(() => setTimeout(() => process.exit(), LINGER_MILLIS).unref());
  });

withServerFlags(program.command('demo').description('run the service with real flights replaying'))
  .addOption(flag('--data-dir <dir>', 'keep the catalog and streams here (default: keep nothing)'))
  .action(async (flags: ServeFlags) => {
    const { EXAMPLES, replayFlights } = await import('./demo.js');
    script = await readScript(join(EXAMPLES, 'demo.sql'));
    await serve({ allowFiles: EXAMPLES, logLevel: 'warn', ...flags }, replayFlights);
  });

// After the commands, which would inherit it.
program.showHelpAfterError('To run a script, write weir run script.sql. weir --help lists the commands.');

// Whoever was reading, such as `head`, has had enough.
process.stdout.on('error', (error: NodeJS.ErrnoException) => process.exit(error.code === 'EPIPE' ? 0 : 1));

try {
  await program.parseAsync();
} catch (error) {
  if (!(error instanceof CommanderError)) console.error(describeError(error, script));
  const isUsage =
    error instanceof CommanderError ||
    error instanceof UsageError ||
    (error instanceof WeirError && error.code === 'token_required');
  process.exitCode = error instanceof CommanderError && error.exitCode === 0 ? 0 : isUsage ? 2 : 1;
}
